"""Epipolar geometry for pairs with a panorama, whose matches lie all round and fit on no image plane."""

from __future__ import annotations

import numpy as np
import pycolmap

from gasfm_cli.frontend.images.panorama import rays_from_pixels, view_from_sphere

MAX_TRIALS = 500
REFITS = 3
MIN_REFITTED = 8  # matches, for the linear fit
MAX_OFF_AXIS_DEG = 60.0  # of the matches with an ordinary photo
NUM_AXES_TRIED = 50


def _on_epipolar_planes(essential: np.ndarray, rays1: np.ndarray, rays2: np.ndarray, max_error: float) -> np.ndarray:
    """By Sampson's distance on the sphere, in radians."""
    normals2 = rays1 @ essential.T
    normals1 = rays2 @ essential
    residuals = np.einsum("ma,ma->m", normals2, rays2)
    gradients = (normals1**2).sum(axis=1) + (normals2**2).sum(axis=1) - 2 * residuals**2
    return residuals**2 < max_error**2 * gradients


def _refitted(rays1: np.ndarray, rays2: np.ndarray) -> np.ndarray:
    """(3, 3) the essential matrix by the eight-point method."""
    equations = np.einsum("ma,mb->mab", rays2, rays1).reshape(-1, 9)
    left, _, right = np.linalg.svd(np.linalg.eigh(equations.T @ equations)[1][:, 0].reshape(3, 3))
    return left[:, :2] @ right[:2]


def essential_inliers(
    rays1: np.ndarray, rays2: np.ndarray, num_sampled: int, max_error: float, seed: int
) -> np.ndarray:
    """Which matches one relative pose explains to `max_error` radians. RANSAC samples from the first `num_sampled`."""
    options = pycolmap.RANSACOptions(
        max_error=max_error, confidence=0.999, min_num_trials=20, max_num_trials=MAX_TRIALS, random_seed=seed
    )
    estimate = pycolmap.estimate_relative_pose(rays1[:num_sampled], rays2[:num_sampled], options)
    if estimate is None:
        return np.zeros(len(rays1), bool)
    essential = np.asarray(pycolmap.essential_matrix_from_pose(estimate["cam2_from_cam1"]))
    fits = _on_epipolar_planes(essential, rays1, rays2, max_error)
    for _ in range(REFITS if fits.sum() >= MIN_REFITTED else 0):
        more = _on_epipolar_planes(_refitted(rays1[fits], rays2[fits]), rays1, rays2, max_error)
        if more.sum() <= fits.sum():
            break
        fits = more
    return fits


def on_a_plane(xy: np.ndarray, full_size: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """A panorama's matches with an ordinary photo, as a pinhole sees them that looks where most of them lie.

    Returns which of them it sees, and their pixels (num_seen, 2).
    """
    rays = rays_from_pixels(xy.astype(float), full_size)
    min_cosine = np.cos(np.radians(MAX_OFF_AXIS_DEG))
    is_near = rays[:NUM_AXES_TRIED] @ rays.T > min_cosine
    x, y, z = rays[is_near[is_near.sum(axis=1).argmax()]].mean(axis=0)
    local = rays @ view_from_sphere(np.degrees(np.arctan2(x, z)), np.degrees(np.arctan2(y, np.hypot(x, z)))).T
    is_seen = local[:, 2] > min_cosine
    return is_seen, (local[is_seen, :2] / local[is_seen, 2:] * full_size[0] / (2 * np.pi)).astype(np.float32)
