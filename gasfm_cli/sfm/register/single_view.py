"""Pose one further view against a finished model's points, and measure what the checks of a pose need."""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np
import pycolmap

from gasfm_cli.sfm.register.checks import MIN_SUPPORT

WIDE_GATE = 3  # times the inlier threshold, while a camera's effects are not yet taken out
LOSS_SCALES = (
    (1, 0.5, 0.25),
    (0.25, 0.125, 0.125, 0.125),
)  # of that threshold; the pose is linearised anew for each group
SMALL_STEP = 1e-6  # of a point's distance, for derivatives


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


def _cross_matrices(vectors: np.ndarray) -> np.ndarray:
    """(n, 3, 3) each takes a small turn to the move that it gives one of the `vectors` (n, 3)."""
    matrices = np.zeros((len(vectors), 3, 3))
    matrices[:, [1, 2, 0], [2, 0, 1]] = vectors  # of w x v, as a function of w
    return matrices - matrices.transpose(0, 2, 1)


def _by_pose(camera: pycolmap.Camera, in_camera: np.ndarray, projected: np.ndarray) -> np.ndarray:
    """(num_obs, 2, 6) the derivatives of the pixels by a turn and a shift of the points in the camera's frame."""
    step = SMALL_STEP * np.linalg.norm(in_camera, axis=1, keepdims=True)
    slopes = [(camera.img_from_cam(in_camera + step * axis) - projected) / step for axis in np.eye(3)]
    by_shift = np.nan_to_num(np.stack(slopes, axis=2))
    return np.concatenate([by_shift @ _cross_matrices(in_camera), by_shift], axis=2)


def _by_effects(by_pose: np.ndarray, xy: np.ndarray, camera: pycolmap.Camera, effects: Effects) -> np.ndarray:
    """(num_obs, 2, n) the derivatives by those that apply: a turn during the readout, then the principal point."""
    columns = [np.zeros((len(xy), 2, 0))]
    if (axis := effects.shutter_axis) is not None:
        row_times = xy[:, axis] / (camera.width, camera.height)[axis] - 0.5
        columns.append(row_times[:, None, None] * by_pose[..., :3])
    if effects.is_stabilised:
        columns.append(np.broadcast_to(np.eye(2), (len(xy), 2, 2)))
    return np.concatenate(columns, axis=2)


def _robust_step(
    jacobian: np.ndarray, residuals: np.ndarray, errors_px: np.ndarray, scales_px: list[float]
) -> tuple[np.ndarray, np.ndarray]:
    """The solution of a linear regression with Cauchy's loss at each scale in turn, and the errors that it leaves."""
    rows = jacobian.reshape(2 * len(residuals), -1)
    is_lost = np.isinf(errors_px)
    for scale_px in scales_px:
        weighted = rows.T * np.repeat(1 / (1 + np.square(errors_px / scale_px)), 2)
        solution = np.linalg.solve(weighted @ rows, weighted @ residuals.ravel())
        left = residuals - (rows @ solution).reshape(-1, 2)
        errors_px = np.where(is_lost, np.inf, np.hypot(*left.T))
    return solution, errors_px


def _sigmas(by_pose: np.ndarray, errors_px: np.ndarray) -> tuple[float, float]:
    """Of the rotation, in degrees, and of the centre, from the inliers."""
    rows = by_pose.reshape(-1, 6)
    variances = np.square(errors_px).mean() / 2 * np.abs(np.linalg.inv(rows.T @ rows).diagonal())
    return float(np.degrees(variances[:3].sum() ** 0.5)), float(variances[3:].sum() ** 0.5)


def _rough_pose(
    xy: np.ndarray, points: np.ndarray, camera: pycolmap.Camera, max_error_px: float, seed: int
) -> pycolmap.Rigid3d | None:
    options = pycolmap.AbsolutePoseEstimationOptions()
    options.ransac.max_error = max_error_px
    options.ransac.min_num_trials = 10
    options.ransac.max_num_trials = 500
    options.ransac.random_seed = seed % 2**31
    found = pycolmap.estimate_absolute_pose(xy, points, camera, options)
    return None if found is None or found["num_inliers"] < MIN_SUPPORT else found["cam_from_world"]


def _refined(
    pose: pycolmap.Rigid3d,
    xy: np.ndarray,
    points: np.ndarray,
    camera: pycolmap.Camera,
    effects: Effects,
    max_error_px: float,
) -> ViewFit | None:
    """Gauss-Newton steps on the pose and the effects together. Raises LinAlgError if the points do not fix them.

    The pixels are linear in the effects, so each step finds their whole amounts.
    """
    errors_px = np.hypot(*(xy - camera.img_from_cam(pose * points)).T)
    for scales in LOSS_SCALES:
        in_camera = pose * points
        projected = np.asarray(camera.img_from_cam(in_camera))
        by_pose = _by_pose(camera, in_camera, projected)
        jacobian = np.concatenate([by_pose, _by_effects(by_pose, xy, camera, effects)], axis=2)
        errors_px[np.isnan(projected[:, 0])] = np.inf
        scales_px = [scale * max_error_px for scale in scales]
        solution, errors_px = _robust_step(jacobian, np.nan_to_num(xy - projected), errors_px, scales_px)
        pose = pycolmap.Rigid3d(pycolmap.Rotation3d(solution[:3]), solution[3:6]) * pose
    inliers = errors_px <= max_error_px
    if inliers.sum() < MIN_SUPPORT:
        return None
    if effects.is_stabilised:
        camera = copy.copy(camera)
        camera.principal_point_x += solution[-2]
        camera.principal_point_y += solution[-1]
    return ViewFit(pose, camera, errors_px, *_sigmas(by_pose[inliers], errors_px[inliers]))


def fit_view(
    xy: np.ndarray, points: np.ndarray, camera: pycolmap.Camera, effects: Effects, max_error_px: float, seed: int
) -> ViewFit | None:
    """From pixels (num_obs, 2) and their points (num_obs, 3). None unless a pose fits enough of them.

    With a rolling shutter it is the middle row's pose, and the errors are without the shutter's shifts.
    """
    if len(xy) < MIN_SUPPORT:
        return None
    gate_px = max_error_px if effects == Effects() else WIDE_GATE * max_error_px
    pose = _rough_pose(xy, points, camera, gate_px, seed)
    try:
        return None if pose is None else _refined(pose, xy, points, camera, effects, max_error_px)
    except np.linalg.LinAlgError:
        return None
