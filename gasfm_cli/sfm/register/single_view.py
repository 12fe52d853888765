"""Pose one further view against a finished model's points, and measure what the checks of a pose need."""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np
import pycolmap

from gasfm_cli.sfm.register.checks import MIN_SUPPORT

WIDE_GATE = 3  # times the inlier threshold, while a camera's effects are not yet taken out
EFFECT_ROUNDS = 2
SMALL_STEP = 1e-6  # for derivatives


@dataclass(frozen=True)
class Effects:
    """What the model has found of the view's camera. Each view has its own amount of these."""

    shutter_axis: int | None = None  # of the image, along which a rolling shutter's time passes
    is_stabilised: bool = False


@dataclass(frozen=True, eq=False)
class ViewFit:
    """The standard deviations are those that the view's own errors cause, with the points taken as exact."""

    cam_from_world: pycolmap.Rigid3d
    camera: pycolmap.Camera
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


def _fit_pose(
    xy: np.ndarray, points: np.ndarray, camera: pycolmap.Camera, max_error_px: float, seed: int
) -> ViewFit | None:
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
    return ViewFit(found["cam_from_world"], camera, errors_px, *_sigmas(in_camera[inliers], noise_rad))


def _effect_shifts(
    fit: ViewFit, xy: np.ndarray, points: np.ndarray, effects: Effects, max_error_px: float
) -> tuple[np.ndarray, np.ndarray]:
    """The shifts (num_obs, 2) from a turn during the readout, and the shift (2,) of the principal point.

    Both come from one robust regression of the residuals, in which the pose is free too.
    """
    camera = fit.camera
    in_camera = fit.cam_from_world * points
    projected = np.asarray(camera.img_from_cam(in_camera))
    steps = [*(np.cross(axis, in_camera) for axis in np.eye(3)), *np.eye(3)]
    moved = np.stack([np.asarray(camera.img_from_cam(in_camera + SMALL_STEP * step)) for step in steps], axis=2)
    by_pose = np.nan_to_num((moved - projected[..., None]) / SMALL_STEP)  # (num_obs, 2, 6)
    by_shutter = np.zeros((len(xy), 2, 3))
    if (axis := effects.shutter_axis) is not None:
        row_times = xy[:, axis] / (camera.width, camera.height)[axis] - 0.5
        by_shutter = row_times[:, None, None] * by_pose[..., :3]
    by_centre = np.broadcast_to(np.eye(2) * effects.is_stabilised, (len(xy), 2, 2))
    jacobian = np.concatenate([by_shutter, by_centre, by_pose], axis=2)
    residuals = np.nan_to_num(xy - projected)
    errors_px = fit.errors_px
    for scale_px in (max_error_px, max_error_px / 2, max_error_px / 4):
        weights = 1 / np.hypot(1, errors_px / scale_px)[:, None]  # roots of Cauchy's
        weighted = (weights[..., None] * jacobian).reshape(2 * len(xy), -1)
        solution = np.linalg.lstsq(weighted, (weights * residuals).ravel(), rcond=None)[0]
        errors_px = np.linalg.norm(residuals - jacobian @ solution, axis=1)
    return by_shutter @ solution[:3], solution[3:5]


def fit_view(
    xy: np.ndarray, points: np.ndarray, camera: pycolmap.Camera, effects: Effects, max_error_px: float, seed: int
) -> ViewFit | None:
    """From pixels (num_obs, 2) and their points (num_obs, 3). None unless a pose fits enough of them.

    With a rolling shutter it is the middle row's pose, and the errors are without the shutter's shifts.
    """
    for _ in range(0 if effects == Effects() else EFFECT_ROUNDS):
        rough = _fit_pose(xy, points, camera, WIDE_GATE * max_error_px, seed)
        if rough is None:
            return None
        shutter_shifts, centre_shift = _effect_shifts(rough, xy, points, effects, max_error_px)
        xy = xy - shutter_shifts
        if effects.is_stabilised:
            camera = copy.copy(camera)
            camera.principal_point_x += centre_shift[0]
            camera.principal_point_y += centre_shift[1]
    return _fit_pose(xy, points, camera, max_error_px, seed)
