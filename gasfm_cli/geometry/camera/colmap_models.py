"""From a camera in one of COLMAP's models to terms, and back.

A model that the formula does not hold is *foreign*. OPENCV or OPENCV_FISHEYE stands in for it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gasfm_cli.geometry.camera.intrinsics import Intrinsics
from gasfm_cli.geometry.camera.projection import FISHEYE, PINHOLE, SPHERE
from gasfm_cli.geometry.camera.terms import ASPECT, COLMAP_MODELS, CX, CY, FOCAL, NUM_TERMS
from gasfm_cli.geometry.unprojection import has_image_plane, to_colmap
from gasfm_cli.scene import Camera


def terms_of_model(camera: Camera) -> tuple[int, ...]:
    """For a foreign model, those of its stand-in."""
    return COLMAP_MODELS.get(camera.model, COLMAP_MODELS["OPENCV" if has_image_plane(camera) else "OPENCV_FISHEYE"])


def kind_and_terms(camera: Camera) -> tuple[int, np.ndarray]:
    terms = np.zeros(NUM_TERMS)
    colmap = to_colmap(camera)
    if colmap.is_spherical():
        width, height = camera.params
        terms[[FOCAL, ASPECT, CX, CY]] = np.log(width / (2 * np.pi)), np.log(2 * height / width), width / 2, height / 2
        return SPHERE, terms
    if camera.model in COLMAP_MODELS:
        terms[list(COLMAP_MODELS[camera.model])] = camera.params
    terms[[CX, CY]] = colmap.principal_point_x, colmap.principal_point_y
    terms[[FOCAL, ASPECT]] = np.log([colmap.focal_length_x, colmap.focal_length_y / colmap.focal_length_x])
    return PINHOLE if has_image_plane(camera) else FISHEYE, terms


def undistorted(camera: Camera, xy: np.ndarray) -> np.ndarray:
    """The pixels without the camera's distortion. One that it cannot produce goes to the centre, as an outlier."""
    colmap = to_colmap(camera)
    ideal = np.nan_to_num(np.asarray(colmap.cam_from_img(xy)))
    if not has_image_plane(camera):
        radius = np.linalg.norm(ideal, axis=1, keepdims=True) + 1e-100
        ideal *= np.arctan(radius) / radius
    return ideal * (colmap.focal_length_x, colmap.focal_length_y) + (colmap.principal_point_x, colmap.principal_point_y)


def estimated_camera(camera: Camera, intrinsics: Intrinsics, view_idx: int) -> Camera:
    """With the view's terms, in the camera's own model or, if more terms are free, the plainest that holds them."""
    values = intrinsics.table[view_idx]
    if camera.model not in COLMAP_MODELS:
        return _fitted(camera, intrinsics, view_idx)
    needed = {
        *COLMAP_MODELS[camera.model],
        *np.flatnonzero(intrinsics.prior_sigma[intrinsics.of_view[view_idx]]).tolist(),
    }
    model = next(
        name
        for name, terms in COLMAP_MODELS.items()
        if needed <= set(terms) and ("FISHEYE" in name) == ("FISHEYE" in camera.model)
    )
    return replace(camera, model=model, params=tuple(values[list(COLMAP_MODELS[model])].tolist()))


def _fitted(camera: Camera, intrinsics: Intrinsics, view_idx: int) -> Camera:
    """The parameters with which a foreign model comes nearest to its stand-in."""
    from scipy.optimize import least_squares

    xy = (np.indices((15, 15)).reshape(2, -1).T + 0.5) / 15 * (camera.width, camera.height)
    rays = intrinsics.unproject(np.full(len(xy), view_idx), xy)
    ahead = rays[:, 2] > 0.1
    colmap = to_colmap(camera)
    values = intrinsics.table[view_idx]
    focal, extra = colmap.focal_length_idxs(), colmap.extra_params_idxs()
    start = colmap.params.copy()
    start[focal] = values[[FOCAL, ASPECT]][: len(focal)]
    start[colmap.principal_point_idxs()] = values[[CX, CY]]
    colmap.params[:] = start

    def misfit(change: np.ndarray) -> np.ndarray:
        colmap.params[extra] = start[extra] + change
        gaps = np.nan_to_num(np.asarray(colmap.img_from_cam(rays[ahead])) - xy[ahead], nan=camera.width)
        return np.concatenate([gaps.ravel(), change])  # of equal fits, the one with the smallest terms

    params = start.copy()
    params[extra] += least_squares(misfit, np.full(len(extra), 1e-3)).x
    return replace(camera, params=tuple(params.tolist()))
