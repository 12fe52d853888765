"""From COLMAP's cameras to the solver's lenses with their priors, and back."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from gasfm_cli.geometry.camera.intrinsics import Intrinsics, Observations
from gasfm_cli.geometry.camera.projection import (
    ASPECT,
    CX,
    CY,
    FISHEYE,
    FOCAL,
    K1,
    K2,
    K3,
    K4,
    NUM_TERMS,
    P1,
    P2,
    PINHOLE,
    SPHERE,
)
from gasfm_cli.geometry.rays import group_by
from gasfm_cli.geometry.unprojection import has_image_plane, to_colmap
from gasfm_cli.scene import Camera, Tracks
from gasfm_cli.sfm.options import PrincipalPoint

# The terms behind each model's parameters, from the plainest model of a kind to the richest. ASPECT stands for fy.
MODELS: dict[str, tuple[int, ...]] = {
    "SIMPLE_PINHOLE": (FOCAL, CX, CY),
    "PINHOLE": (FOCAL, ASPECT, CX, CY),
    "SIMPLE_RADIAL": (FOCAL, CX, CY, K1),
    "RADIAL": (FOCAL, CX, CY, K1, K2),
    "OPENCV": (FOCAL, ASPECT, CX, CY, K1, K2, P1, P2),
    "SIMPLE_FISHEYE": (FOCAL, CX, CY),
    "FISHEYE": (FOCAL, ASPECT, CX, CY),
    "SIMPLE_RADIAL_FISHEYE": (FOCAL, CX, CY, K1),
    "RADIAL_FISHEYE": (FOCAL, CX, CY, K1, K2),
    "OPENCV_FISHEYE": (FOCAL, ASPECT, CX, CY, K1, K2, K3, K4),
}

# The priors' standard deviations. They are wide: they hold what the tracks leave open, and yield to what they show.
GUESS_SPREAD, EXIF_SPREAD = 0.7, 0.2  # of the focal length's logarithm
CENTRE_SPREAD = 0.05  # of the image's longer side
SPREADS = {K1: 0.2, K2: 0.2, ASPECT: 0.05, K3: 0.1, K4: 0.1, P1: 0.02, P2: 0.02}
MIN_VIEWS = 4  # of a lens, for any term beyond its focal length and first distortion


def terms_of_model(camera: Camera) -> tuple[int, ...]:
    """For a model that the solver's formula does not hold, those of the lens that stands in for it."""
    return MODELS.get(camera.model, MODELS["OPENCV" if has_image_plane(camera) else "OPENCV_FISHEYE"])


def _kind_and_terms(camera: Camera) -> tuple[int, np.ndarray]:
    terms, lens = np.zeros(NUM_TERMS), to_colmap(camera)
    if lens.is_spherical():
        width, height = camera.params
        terms[[FOCAL, ASPECT, CX, CY]] = np.log(width / (2 * np.pi)), np.log(2 * height / width), width / 2, height / 2
        return SPHERE, terms
    if camera.model in MODELS:
        terms[list(MODELS[camera.model])] = camera.params
    terms[[CX, CY]] = lens.principal_point_x, lens.principal_point_y
    terms[[FOCAL, ASPECT]] = np.log([lens.focal_length_x, lens.focal_length_y / lens.focal_length_x])
    return PINHOLE if has_image_plane(camera) else FISHEYE, terms


@dataclass(frozen=True, eq=False)
class Calibration:
    """What may change about each lens. Guessed cameras that are alike and have one image each start as one lens."""

    cameras: tuple[Camera, ...]  # per lens, the input's camera
    is_free: np.ndarray  # (num_lenses,) bool
    is_pooled: np.ndarray  # (num_lenses,) bool: it stands for several of the input's cameras
    of_view: np.ndarray  # (num_views,) index of the lens
    principal_point: PrincipalPoint
    has_rig: bool  # of several cameras, which keep their ids, and so cannot be split for a zoom

    @classmethod
    def of(
        cls, tracks: Tracks, free_cameras: Collection[int] = (), principal_point: PrincipalPoint = "auto"
    ) -> Calibration:
        num_views = np.bincount(tracks.camera_idx, minlength=len(tracks.cameras))
        index: dict[Camera, int] = {}
        of_camera = np.empty(len(tracks.cameras), np.int64)
        for i, camera in enumerate(tracks.cameras):
            pools = camera.camera_id in free_cameras and num_views[i] == 1 and not camera.known
            of_camera[i] = index.setdefault(replace(camera, camera_id=-1) if pools else camera, len(index))
        cameras = tuple(tracks.cameras[i] for i in np.unique(of_camera, return_index=True)[1])
        is_free = np.array([camera.camera_id in free_cameras for camera in cameras])
        has_rig = (frames := tracks.usable_frames()) is not None and frames.has_several_cameras
        return cls(cameras, is_free, np.bincount(of_camera) > 1, of_camera[tracks.camera_idx], principal_point, has_rig)

    def may_change_model(self, lens: int) -> bool:
        camera = self.cameras[lens]
        return bool(self.is_free[lens]) and not camera.known and not camera.model_is_named

    def first_lenses(self) -> Intrinsics:
        """The input's values, with the focal length, the principal point and the first term of distortion free."""
        kinds, terms = (np.array(values) for values in zip(*map(_kind_and_terms, self.cameras), strict=True))
        size = np.array([(camera.width, camera.height) for camera in self.cameras], float)
        spread, num_views = np.zeros_like(terms), np.bincount(self.of_view, minlength=len(kinds))
        for lens in np.flatnonzero(self.is_free).tolist():
            camera = self.cameras[lens]
            spread[lens, FOCAL] = EXIF_SPREAD if camera.known or camera.has_focal_prior else GUESS_SPREAD
            spread[lens, K1] = SPREADS[K1] * (K1 in terms_of_model(camera))
            may_be_off_centre = not camera.known and num_views[lens] >= MIN_VIEWS
            if self.principal_point == "free" or (self.principal_point == "auto" and may_be_off_centre):
                spread[lens, [CX, CY]] = CENTRE_SPREAD * size[lens].max()
        offsets = np.zeros((len(self.of_view), 6))
        return Intrinsics(self.of_view, kinds, size, terms, terms.copy(), spread, offsets, np.zeros((len(kinds), 6)))

    def measure(self, tracks: Tracks, intrinsics: Intrinsics | None = None) -> Observations:
        """Pixels of a fixed camera that the formula does not hold are first moved to where a plain lens has them."""
        intrinsics, xy = intrinsics or self.first_lenses(), tracks.xy
        foreign = [
            lens
            for lens, camera in enumerate(self.cameras)
            if camera.model not in MODELS and intrinsics.kind[lens] != SPHERE and not self.is_free[lens]
        ]
        if foreign:
            xy, (start, order) = xy.copy(), group_by(self.of_view[tracks.view], len(self.cameras))
        for lens in foreign:
            obs = order[start[lens] : start[lens + 1]]
            xy[obs] = _straightened(self.cameras[lens], xy[obs])
        return Observations.of(tracks.view, tracks.track, xy, tracks.num_tracks, intrinsics)

    def with_cameras(self, tracks: Tracks, intrinsics: Intrinsics) -> Tracks:
        """The tracks with the cameras that the lenses amount to. Each view of a zoom gets a new one."""
        zooms = (intrinsics.offset_sigma.any(axis=1) & ~self.is_pooled)[self.of_view]
        keys = np.where(zooms, len(tracks.cameras) + np.arange(tracks.num_views), tracks.camera_idx)
        _, first_views, camera_idx = np.unique(keys, return_index=True, return_inverse=True)
        taken = {camera.camera_id for camera in tracks.cameras}
        new_ids, cameras = (camera_id for camera_id in count(1) if camera_id not in taken), []
        for view_idx in first_views.tolist():
            camera = tracks.cameras[tracks.camera_idx[view_idx]]
            if self.is_free[self.of_view[view_idx]]:
                camera = _estimated(camera, intrinsics, view_idx)
            cameras.append(replace(camera, camera_id=next(new_ids)) if zooms[view_idx] else camera)
        return replace(tracks, cameras=tuple(cameras), camera_idx=camera_idx)


def foreign_cameras(tracks: Tracks, free_cameras: Collection[int]) -> set[int]:
    """The ids of the free cameras whose model the solver's formula does not hold."""
    return {c.camera_id for c in tracks.cameras if c.camera_id in free_cameras and c.model not in MODELS}


def _straightened(camera: Camera, xy: np.ndarray) -> np.ndarray:
    """A pixel that the lens cannot produce goes to the centre, and ends as an outlier."""
    lens = to_colmap(camera)
    ideal = np.nan_to_num(np.asarray(lens.cam_from_img(xy)))
    if not has_image_plane(camera):
        radius = np.linalg.norm(ideal, axis=1, keepdims=True) + 1e-100
        ideal *= np.arctan(radius) / radius
    return ideal * (lens.focal_length_x, lens.focal_length_y) + (lens.principal_point_x, lens.principal_point_y)


def _estimated(camera: Camera, intrinsics: Intrinsics, view_idx: int) -> Camera:
    """With the view's terms, in the camera's own model or, if more terms are free, the plainest that holds them."""
    lens, values = intrinsics.of_view[view_idx], intrinsics.table[view_idx]
    if camera.model not in MODELS:
        return _fitted(camera, intrinsics, view_idx)
    needed = {*MODELS[camera.model], *np.flatnonzero(intrinsics.prior_sigma[lens]).tolist()}
    model = next(
        name
        for name, terms in MODELS.items()
        if needed <= set(terms) and ("FISHEYE" in name) == ("FISHEYE" in camera.model)
    )
    return replace(camera, model=model, params=tuple(values[list(MODELS[model])].tolist()))


def _fitted(camera: Camera, intrinsics: Intrinsics, view_idx: int) -> Camera:
    """The parameters with which a model that the formula does not hold comes nearest to the lens that stood in."""
    from scipy.optimize import least_squares

    xy = (np.indices((15, 15)).reshape(2, -1).T + 0.5) / 15 * (camera.width, camera.height)
    rays = intrinsics.unproject(np.full(len(xy), view_idx), xy)
    ahead, lens, values = rays[:, 2] > 0.1, to_colmap(camera), intrinsics.table[view_idx]
    start, focal, extra = lens.params.copy(), lens.focal_length_idxs(), lens.extra_params_idxs()
    start[focal], start[lens.principal_point_idxs()] = values[[FOCAL, ASPECT]][: len(focal)], values[[CX, CY]]
    lens.params[:] = start

    def misfit(change: np.ndarray) -> np.ndarray:
        lens.params[extra] = start[extra] + change
        gaps = np.nan_to_num(np.asarray(lens.img_from_cam(rays[ahead])) - xy[ahead], nan=camera.width)
        return np.concatenate([gaps.ravel(), change])  # of equal fits, the one with the smallest terms

    params = start.copy()
    params[extra] += least_squares(misfit, np.full(len(extra), 1e-3)).x
    return replace(camera, params=tuple(params.tolist()))
