"""From pixels to unit rays, through COLMAP's camera models."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pycolmap

from gasfm_cli.geometry.rays import Rays, group_by
from gasfm_cli.scene import Camera, Tracks


def to_colmap(camera: Camera) -> pycolmap.Camera:
    return pycolmap.Camera(
        camera_id=camera.camera_id, model=camera.model, width=camera.width, height=camera.height, params=camera.params
    )


def focal_px(camera: Camera) -> float:
    """Pixels per radian at the image's centre."""
    lens = to_colmap(camera)
    return camera.width / (2 * np.pi) if lens.is_spherical() else lens.mean_focal_length()


def with_focal_scaled(camera: Camera, factor: float) -> Camera:
    params = np.array(camera.params)
    params[to_colmap(camera).focal_length_idxs()] *= factor
    return replace(camera, params=tuple(params.tolist()))


def has_image_plane(camera: Camera) -> bool:
    """False for fisheye and spherical lenses, whose pixels follow angles more closely than a plane."""
    return to_colmap(camera).is_perspective_pinhole()


def unproject(tracks: Tracks) -> Rays:
    """One ray per observation. A pixel that the lens cannot produce gets the optical axis, and ends as an outlier."""
    rays = np.empty((tracks.num_obs, 3))
    start, order = group_by(tracks.camera_idx[tracks.view], len(tracks.cameras))
    for i, camera in enumerate(tracks.cameras):
        obs = order[start[i] : start[i + 1]] if len(tracks.cameras) > 1 else slice(None)
        if start[i] < start[i + 1]:
            rays[obs] = to_colmap(camera).cam_ray_from_img(tracks.xy[obs])
    rays[~np.isfinite(np.einsum("ka->k", rays))] = (0, 0, 1)
    focals = np.array([focal_px(camera) for camera in tracks.cameras])
    return Rays(tracks.view, tracks.track, rays, focals[tracks.camera_idx], tracks.num_tracks)
