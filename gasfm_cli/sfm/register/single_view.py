"""Pose one further view against a finished model's points, and measure what the checks of a pose need."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pycolmap

from gasfm_cli.sfm.register.checks import MIN_SUPPORT


@dataclass(frozen=True, eq=False)
class ViewFit:
    """The standard deviations are those that the view's own errors cause, with the points taken as exact."""

    cam_from_world: pycolmap.Rigid3d
    errors_px: np.ndarray  # (num_obs,) infinite behind the camera
    rotation_sigma_deg: float
    position_sigma: float  # in the model's units


def _sigmas(in_camera: np.ndarray, noise_rad: float) -> tuple[float, float]:
    """Of the rotation, in degrees, and of the centre, for a view that sees the points `in_camera` (num_obs, 3)."""
    distances = np.linalg.norm(in_camera, axis=1)[:, None, None]
    bearings = in_camera[:, :, None] / distances
    by_turn = np.cross(bearings.transpose(0, 2, 1), np.eye(3))
    by_shift = (np.eye(3) - bearings * bearings.transpose(0, 2, 1)) / distances
    jacobian = np.concatenate([by_turn, by_shift], axis=2).reshape(-1, 6)
    try:
        variances = noise_rad**2 * np.abs(np.linalg.inv(jacobian.T @ jacobian).diagonal())
    except np.linalg.LinAlgError:
        return np.inf, np.inf
    return float(np.degrees(variances[:3].sum() ** 0.5)), float(variances[3:].sum() ** 0.5)


def fit_view(
    xy: np.ndarray, points: np.ndarray, camera: pycolmap.Camera, max_error_px: float, seed: int
) -> ViewFit | None:
    """From pixels (num_obs, 2) and their points (num_obs, 3). None unless a pose fits enough of them."""
    if len(xy) < MIN_SUPPORT:
        return None
    options = pycolmap.AbsolutePoseEstimationOptions()
    options.ransac.max_error = max_error_px
    options.ransac.min_num_trials = 10
    options.ransac.max_num_trials = 500
    options.ransac.random_seed = seed % 2**31
    refinement = pycolmap.AbsolutePoseRefinementOptions()
    refinement.loss_function_scale = max_error_px / 8
    found = pycolmap.estimate_and_refine_absolute_pose(xy, points, camera, options, refinement)
    if found is None:
        return None
    in_camera = found["cam_from_world"] * points
    errors_px = np.nan_to_num(np.linalg.norm(camera.img_from_cam(in_camera) - xy, axis=1), nan=np.inf)
    inliers = errors_px <= max_error_px
    if inliers.sum() < MIN_SUPPORT:
        return None
    noise_rad = camera.cam_from_img_threshold(np.sqrt(np.square(errors_px[inliers]).mean() / 2))
    return ViewFit(found["cam_from_world"], errors_px, *_sigmas(in_camera[inliers], noise_rad))
