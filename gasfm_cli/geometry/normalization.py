"""The paper's normalisation of uncalibrated views."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gasfm_cli.geometry.rays import Rays
from gasfm_cli.scene import Tracks


def pixel_rays(tracks: Tracks) -> Rays:
    """Homogeneous pixels as rays, with no use of the cameras."""
    rays = np.column_stack([tracks.xy, np.ones(tracks.num_obs)])
    return Rays(
        tracks.view,
        tracks.track,
        rays / np.linalg.norm(rays, axis=1, keepdims=True),
        np.ones(tracks.num_views),
        tracks.num_tracks,
    )


def normalize_views(rays: Rays, isotropic: bool = False) -> tuple[Rays, np.ndarray]:
    """Each view's image points with zero mean and unit deviation per axis, and the 3 x 3 maps that do it."""
    xy = rays.rays[:, :2] / rays.rays[:, 2:]
    counts = np.maximum(np.bincount(rays.view, minlength=rays.num_views), 1)[:, None]

    def mean(values: np.ndarray) -> np.ndarray:
        return np.stack([np.bincount(rays.view, column, rays.num_views) for column in values.T], axis=1) / counts

    centre = mean(xy)
    deviation = np.sqrt(mean((xy - centre[rays.view]) ** 2))
    if isotropic:  # so that distances stay in proportion to pixels
        deviation[:] = deviation.mean(axis=1, keepdims=True)
    deviation[deviation < 1e-12] = 1
    maps = np.tile(np.eye(3), (rays.num_views, 1, 1))
    maps[:, [0, 1], [0, 1]], maps[:, :2, 2] = 1 / deviation, -centre / deviation
    moved = np.column_stack([(xy - centre[rays.view]) / deviation[rays.view], np.ones(len(xy))])
    moved /= np.linalg.norm(moved, axis=1, keepdims=True)
    return replace(rays, rays=moved, focal_px=rays.focal_px * deviation.mean(axis=1)), maps
