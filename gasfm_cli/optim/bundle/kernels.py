"""The bundle's kernels: errors in pixels, the best points for given views, and the Jacobians for `schur.py`."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gasfm_cli.geometry.camera.projection import Projection, by_terms, pixel_residual
from gasfm_cli.geometry.camera.terms import NUM_TERMS
from gasfm_cli.geometry.small_matrices import (
    Symmetric,
    Vector,
    add_outer,
    dot,
    minus,
    plus,
    put,
    rotate_back,
    scaled,
    solve,
    unsigned,
)
from gasfm_cli.optim.linear.skyline import BLOCK
from gasfm_cli.optim.residuals import NO_LOSS, Loss, Point, add_loss, cost_of, project, robust_weight
from gasfm_cli.optim.schur import Jacobians
from gasfm_cli.optim.steps import by_pose, move_in_inverse_depth
from gasfm_cli.runtime.compiled import inlined, kernel

# Where the columns of an observation's Jacobian start: its camera's terms, in whole blocks, its pose and its frame.
TERM_COLUMN = 0
POSE_COLUMN = BLOCK * math.ceil(NUM_TERMS / BLOCK)
FRAME_COLUMN = POSE_COLUMN + BLOCK
NUM_COLUMNS = FRAME_COLUMN + BLOCK

POINT_STEPS = 2
POINT_TOLERANCE = 5e-3  # a point stays if a step promises less than this share of its cost
UNSEEN_PX = 1e4  # the error of a point behind a pinhole


class PixelProblem(NamedTuple):
    """The arrays of `Observations`, and the cost."""

    track_start: np.ndarray
    track_idx: np.ndarray
    view_idx: np.ndarray  # Numba reserves the attribute `view`
    xy: np.ndarray
    track_weights: np.ndarray
    loss: Loss


class Views(NamedTuple):
    cam_from_world: np.ndarray  # (num_views, 3, 4)
    kind: np.ndarray  # (num_views,) PINHOLE, FISHEYE or SPHERE
    table: np.ndarray  # (num_views, NUM_TERMS) as `Intrinsics.table`


@inlined
def _seen(views: Views, i: int, y: Vector, xy: np.ndarray, obs: int) -> Projection:
    return pixel_residual(views.kind[i], views.table, i, y, (xy[obs, 0], xy[obs, 1]))


@inlined
def _point_system(
    problem: PixelProblem, views: Views, j: int, x: Point, weights: np.ndarray, frozen: bool
) -> tuple[float, Symmetric, Vector]:
    """Track j's cost, and the Hessian and the gradient by its point. If `frozen`, with `weights`, and no cost."""
    losses, hessian, gradient = NO_LOSS, (0.0, 0.0, 0.0, 0.0, 0.0, 0.0), (0.0, 0.0, 0.0)
    for obs in range(unsigned(problem.track_start[j]), unsigned(problem.track_start[j + 1])):
        i = unsigned(problem.view_idx[obs])
        seen = _seen(views, i, project(views.cam_from_world, i, x), problem.xy, obs)
        rx, ry = seen.residual
        if frozen:
            weight = weights[obs]
        else:
            square = rx * rx + ry * ry if seen.visible else UNSEEN_PX**2
            weight = robust_weight(problem.loss, square)
            losses = add_loss(problem.loss, losses, square)
        x_by_point = rotate_back(views.cam_from_world, i, seen.x_by_y)
        y_by_point = rotate_back(views.cam_from_world, i, seen.y_by_y)
        hessian = add_outer(add_outer(hessian, weight, x_by_point), weight, y_by_point)
        gradient = plus(plus(gradient, weight * rx, x_by_point), weight * ry, y_by_point)
    return cost_of(problem.loss, losses), hessian, gradient


@kernel
def solve_points(
    problem: PixelProblem, views: Views, points: np.ndarray, weights: np.ndarray, low: int, high: int
) -> float:
    """Gauss-Newton on the points `low:high`, in place. Returns their cost.

    After a step of the cameras all errors are large, and a robust loss would let go of good observations. So the
    first step keeps the `weights` from before it, if there are any.
    """
    track_start, total = problem.track_start, 0.0
    for j in range(low, high):
        if track_start[j] == track_start[j + 1]:
            continue
        x = trial = (points[j, 0], points[j, 1], points[j, 2], 1.0)
        best, step, steps = np.inf, (0.0, 0.0, 0.0), 0
        for attempt in range(POINT_STEPS + 4):
            frozen = attempt == 0 and len(weights) > 0
            cost, hessian, gradient = _point_system(problem, views, j, trial, weights, frozen)
            if frozen:
                step = scaled(solve(hessian, gradient), -1.0)
            elif cost < best:
                x, best = trial, cost
                step = scaled(solve(hessian, gradient), -1.0)
                if steps >= POINT_STEPS or -dot(step, gradient) < POINT_TOLERANCE * cost + 1e-12:
                    break
                steps += 1
            else:
                step = scaled(step, 0.25)
            trial = move_in_inverse_depth(x, step, views.cam_from_world, problem.view_idx[track_start[j]])
        points[j, 0], points[j, 1], points[j, 2] = x[0], x[1], x[2]
        total += problem.track_weights[j] * best
    return total


@kernel
def pixel_residuals(
    view: np.ndarray, track: np.ndarray, xy: np.ndarray, views: Views, points: np.ndarray
) -> np.ndarray:
    """(num_obs, 2) projections less observations."""
    out = np.empty((len(view), 2))
    for obs in range(len(view)):
        i, j = unsigned(view[obs]), unsigned(track[obs])
        y = project(views.cam_from_world, i, (points[j, 0], points[j, 1], points[j, 2], 1.0))
        seen = _seen(views, i, y, xy, obs)
        out[obs, 0], out[obs, 1] = seen.residual if seen.visible else (UNSEEN_PX, 0.0)
    return out


@kernel
def linearize(
    problem: PixelProblem,
    views: Views,
    points: np.ndarray,
    sensor_from_rig: np.ndarray,  # (num_views, 3, 4), or no rows without rigs
    with_terms: bool,
    weights: np.ndarray,  # (num_obs,) receives those that the loss gives
    begin: int,
    end: int,
    out: Jacobians,
) -> None:
    """The rows of the observations `begin:end`. Columns that no unknown has are left as they are."""
    for obs in range(begin, end):
        i, j = unsigned(problem.view_idx[obs]), unsigned(problem.track_idx[obs])
        y = project(views.cam_from_world, i, (points[j, 0], points[j, 1], points[j, 2], 1.0))
        seen = _seen(views, i, y, problem.xy, obs)
        weights[obs] = seen.visible * robust_weight(problem.loss, seen.residual[0] ** 2 + seen.residual[1] ** 2)
        root = math.sqrt(problem.track_weights[j] * weights[obs])
        top = 2 * (obs - begin)
        if with_terms:
            by_terms(views.table, i, seen, root, out.by_camera, unsigned(top), unsigned(top + 1))
        for k in range(2):
            at = unsigned(top + k)
            by_y = scaled(seen.y_by_y if k else seen.x_by_y, root)
            out.residual[at] = root * seen.residual[k]
            put(out.by_point, at, rotate_back(views.cam_from_world, i, by_y))
            for padding in range(NUM_TERMS, POSE_COLUMN):
                out.by_camera[at, padding] = 0.0
            by_pose(y, by_y, out.by_camera, at, POSE_COLUMN)
            if len(sensor_from_rig):  # the same, in the rig's frame
                shift = (sensor_from_rig[i, 0, 3], sensor_from_rig[i, 1, 3], sensor_from_rig[i, 2, 3])
                in_rig = rotate_back(sensor_from_rig, i, minus(y, shift))
                by_pose(in_rig, rotate_back(sensor_from_rig, i, by_y), out.by_camera, at, FRAME_COLUMN)
