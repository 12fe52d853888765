"""The ray solver's kernels: the best points for given cameras, and the Jacobians for `schur.py`."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gasfm_cli.geometry.small_matrices import (
    Matrix,
    Symmetric,
    Vector,
    add_outer,
    dot,
    plus,
    put,
    rotate_back,
    row,
    scaled,
    solve,
    unit,
    unsigned,
)
from gasfm_cli.optim.residuals import (
    NO_LOSS,
    OBJECT,
    PLANE,
    RAY,
    Loss,
    Point,
    add_loss,
    cost_of,
    project,
    residual,
    robust_weight,
)
from gasfm_cli.optim.schur import Jacobians
from gasfm_cli.optim.steps import by_pose, move_in_inverse_depth, move_on_sphere, point_axis
from gasfm_cli.runtime.compiled import inlined, kernel

# A ray's error has two components across the ray. Object space has three, and a row of zeros fills the pair.
ROWS_PER_OBS = {RAY: 2, PLANE: 2, OBJECT: 4}


class RayProblem(NamedTuple):
    """The arrays of `Rays`, and the cost."""

    track_start: np.ndarray
    track_idx: np.ndarray
    view_idx: np.ndarray  # Numba reserves the attribute `view`
    rays: np.ndarray
    focal_px: np.ndarray
    residual: int  # OBJECT or RAY for Euclidean cameras, PLANE for projective ones
    loss: Loss


@inlined
def _by_projective_point(cameras: np.ndarray, i: int, x: Point, by_y: Vector) -> Vector:
    """From a residual's derivative by Y to that by the point's step."""
    by_xyz = rotate_back(cameras, i, by_y)
    by_w = dot(by_y, (cameras[i, 0, 3], cameras[i, 1, 3], cameras[i, 2, 3]))
    a, b, c = point_axis(x, 0), point_axis(x, 1), point_axis(x, 2)
    return dot(by_xyz, a[:3]) + by_w * a[3], dot(by_xyz, b[:3]) + by_w * b[3], dot(by_xyz, c[:3]) + by_w * c[3]


@inlined
def _point_system(problem: RayProblem, cameras: np.ndarray, j: int, x: Point) -> tuple[float, Symmetric, Vector]:
    """Track j's cost, and the Hessian and the gradient by its point."""
    losses, hessian, gradient = NO_LOSS, (0.0, 0.0, 0.0, 0.0, 0.0, 0.0), (0.0, 0.0, 0.0)
    for obs in range(problem.track_start[j], problem.track_start[j + 1]):  # unsigned, it compiles to slower vector code
        i = problem.view_idx[obs]
        r, by_y = residual(problem.residual, project(cameras, i, x), row(problem.rays, obs), problem.focal_px[i])
        weight = robust_weight(problem.loss, dot(r, r))
        losses = add_loss(problem.loss, losses, dot(r, r))
        a, b, c = rotate_back(cameras, i, by_y[0]), rotate_back(cameras, i, by_y[1]), rotate_back(cameras, i, by_y[2])
        if problem.residual == PLANE:  # whose third row is 0
            a, b = _by_projective_point(cameras, i, x, by_y[0]), _by_projective_point(cameras, i, x, by_y[1])
        hessian = add_outer(add_outer(add_outer(hessian, weight, a), weight, b), weight, c)
        gradient = plus(plus(plus(gradient, weight * r[0], a), weight * r[1], b), weight * r[2], c)
    return cost_of(problem.loss, losses), hessian, gradient


@kernel
def solve_points(
    problem: RayProblem, cameras: np.ndarray, points: np.ndarray, iterations: int, low: int, high: int
) -> float:
    """Gauss-Newton on the points `low:high`, in place. Returns their cost."""
    track_start, total = problem.track_start, 0.0
    for j in range(low, high):
        if track_start[j] == track_start[j + 1]:
            continue
        x = trial = (points[j, 0], points[j, 1], points[j, 2], points[j, 3])
        best, step, failures = np.inf, (0.0, 0.0, 0.0), 0
        for attempt in range(iterations + 3):
            cost, hessian, gradient = _point_system(problem, cameras, j, trial)
            if cost < best:
                x, best = trial, cost
                step = scaled(solve(hessian, gradient), -1.0)
                if attempt - failures >= iterations or -dot(step, gradient) < 1e-4 * cost + 1e-12:
                    break
            else:
                step = scaled(step, 0.25)
                failures += 1
            if problem.residual == PLANE:
                trial = move_on_sphere(x, step)
            elif problem.residual == OBJECT:
                trial = x[0] + step[0], x[1] + step[1], x[2] + step[2], 1.0
            else:
                trial = move_in_inverse_depth(x, step, cameras, problem.view_idx[track_start[j]])
        points[j, 0], points[j, 1], points[j, 2], points[j, 3] = x
        total += best
    return total


@inlined
def _axes_around(y: Vector) -> Matrix:
    """Orthonormal axes, of which the last is along y (Duff et al. 2017)."""
    n = unit(y)
    sign = math.copysign(1.0, n[2])
    a = -1.0 / (sign + n[2])
    b = n[0] * n[1] * a
    return (1.0 + sign * n[0] * n[0] * a, sign * b, -sign * n[0]), (b, sign + n[1] * n[1] * a, -n[1]), n


@kernel
def linearize(
    problem: RayProblem,
    cameras: np.ndarray,
    points: np.ndarray,
    fixed_points: bool,
    begin: int,
    end: int,
    out: Jacobians,
) -> None:
    """The rows of the observations `begin:end`: by the step of a pose, or by the 12 entries of a projective camera."""
    projective = problem.residual == PLANE
    for obs in range(begin, end):
        i, j = unsigned(problem.view_idx[obs]), unsigned(problem.track_idx[obs])
        x = (points[j, 0], points[j, 1], points[j, 2], points[j, 3])
        y = project(cameras, i, x)
        r, r_by_y = residual(problem.residual, y, row(problem.rays, obs), problem.focal_px[i])
        root = math.sqrt(robust_weight(problem.loss, dot(r, r)))
        axes = _axes_around(y) if problem.residual == RAY else ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
        for k in range(out.rows_per_obs):
            at = unsigned(out.rows_per_obs * (obs - begin) + k)
            axis = scaled(axes[k], root) if k < 3 else (0.0, 0.0, 0.0)
            by_y = plus(plus(scaled(r_by_y[0], axis[0]), axis[1], r_by_y[1]), axis[2], r_by_y[2])
            out.residual[at] = dot(axis, r)
            if projective:
                by_point = _by_projective_point(cameras, i, x, by_y)
                for a in range(3):
                    for b in range(4):
                        out.by_camera[at, 4 * a + b] = by_y[a] * x[b]
            else:
                by_point = rotate_back(cameras, i, by_y)
                by_pose(y, by_y, out.by_camera, at, 0)
            put(out.by_point, at, (0.0, 0.0, 0.0) if fixed_points else by_point)
