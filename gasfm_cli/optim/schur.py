"""The solver's kernels, for Euclidean and projective cameras alike.

With the normal equations [U W; W^T V] [dc; dx] = -[g; h] and V = L L^T for each point, let
Z = W L^-T. The cameras then solve (U - Z Z^T) dc = -(g - Z L^-1 h).
"""

from __future__ import annotations

import math

import numpy as np

from gasfm_cli.geometry.small_matrices import (
    Symmetric,
    Vector,
    add_outer,
    cholesky,
    cross,
    dot,
    forward,
    plus,
    rotate_back,
    row,
    scaled,
    solve,
)
from gasfm_cli.optim.residuals import OBJECT, Cost, Point, by_camera, by_point, point_axis, project, residual, robust
from gasfm_cli.runtime.compiled import inlined, kernel

Data = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # track_start, view, rays, focal_px


@inlined
def _point_system(
    data: Data, cameras: np.ndarray, j: int, x: Point, cost: Cost, projective: bool
) -> tuple[float, Symmetric, Vector]:
    """Track j's cost, V and h."""
    track_start, view, rays, focal = data
    total, hessian, gradient = 0.0, (0.0, 0.0, 0.0, 0.0, 0.0, 0.0), (0.0, 0.0, 0.0)
    for obs in range(track_start[j], track_start[j + 1]):
        r, g = residual(cost[0], project(cameras, view[obs], x), row(rays, obs), focal[view[obs]], projective)
        loss, weight = robust(cost[1], cost[2], dot(r, r))
        b = by_point(cameras, view[obs], x, g, projective)
        total += loss
        hessian = add_outer(add_outer(add_outer(hessian, weight, b[0]), weight, b[1]), weight, b[2])
        gradient = plus(plus(plus(gradient, weight * r[0], b[0]), weight * r[1], b[1]), weight * r[2], b[2])
    return total, hessian, gradient


@inlined
def move_point(x: Point, step: Vector, cameras: np.ndarray, i: int, linear: bool, projective: bool) -> Point:
    """A Euclidean point moves in inverse depth from view i, in which rays are nearly linear."""
    if projective:
        a, b, c = point_axis(x, 0, True), point_axis(x, 1, True), point_axis(x, 2, True)
        p = x[0] + dot(step, (a[0], b[0], c[0])), x[1] + dot(step, (a[1], b[1], c[1]))
        q = x[2] + dot(step, (a[2], b[2], c[2])), x[3] + dot(step, (a[3], b[3], c[3]))
        k = 1.0 / math.sqrt(p[0] ** 2 + p[1] ** 2 + q[0] ** 2 + q[1] ** 2)
        return k * p[0], k * p[1], k * q[0], k * q[1]
    if not linear:
        offset = rotate_back(cameras, i, project(cameras, i, x))
        outwards = dot(step, offset) / (dot(offset, offset) + 1e-200)
        limited = min(outwards, 0.75)
        step = scaled(plus(step, limited - outwards, offset), 1.0 / (1.0 - limited))
    return x[0] + step[0], x[1] + step[1], x[2] + step[2], 1.0


@kernel
def solve_points(
    model: tuple[int, ...],
    data: Data,
    cameras: np.ndarray,
    points: np.ndarray,
    cost: Cost,
    iterations: int,
    low: int,
    high: int,
) -> float:
    """Gauss-Newton on the points `low:high`, in place. Returns their cost."""
    projective, track_start, view, total = len(model) == 12, data[0], data[1], 0.0
    for j in range(low, high):
        if track_start[j] == track_start[j + 1]:
            continue
        x = trial = (points[j, 0], points[j, 1], points[j, 2], points[j, 3])
        best, step, failures = np.inf, (0.0, 0.0, 0.0), 0
        for attempt in range(iterations + 3):
            value, hessian, gradient = _point_system(data, cameras, j, trial, cost, projective)
            if value < best:
                x, best, step = trial, value, scaled(solve(hessian, gradient), -1.0)
                if attempt - failures >= iterations or -dot(step, gradient) < 1e-4 * value + 1e-12:
                    break
            else:
                step, failures = scaled(step, 0.25), failures + 1
            trial = move_point(x, step, cameras, view[track_start[j]], cost[0] == OBJECT, projective)
        points[j, 0], points[j, 1], points[j, 2], points[j, 3] = x
        total += best
    return total


@kernel
def eliminate_points(
    model: tuple[int, ...],
    data: Data,
    cameras: np.ndarray,
    points: np.ndarray,
    cost: Cost,
    fixed_points: bool,
    rank: np.ndarray,
    origin: np.ndarray,
    size: int,
    kept: np.ndarray,
    low: int,
    high: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The share of the points `low:high` in the reduced matrix (an envelope), its right side and U's diagonal.

    If `kept` has rows, Z goes there and the matrix gets only its diagonal blocks.
    """
    n, projective = len(model), len(model) == 12
    track_start, view, rays, focal = data
    matrix, rhs, diagonal = np.zeros(size), np.zeros(n * len(rank)), np.zeros(n * len(rank))
    jacobian, z = np.empty((3, n)), np.empty((len(rank), 3, n))
    for j in range(low, high):
        first, length = track_start[j], track_start[j + 1] - track_start[j]
        x = (points[j, 0], points[j, 1], points[j, 2], points[j, 3])
        _, hessian, gradient = _point_system(data, cameras, j, x, cost, projective)
        factor = cholesky(hessian)
        pull = forward(factor, gradient)
        for a in range(length):
            i = view[first + a]
            y, top = project(cameras, i, x), n * rank[i]
            r, g = residual(cost[0], y, row(rays, first + a), focal[i], projective)
            weight = robust(cost[1], cost[2], dot(r, r))[1]
            b = by_point(cameras, i, x, g, projective)
            b0, b1, b2 = forward(factor, b[0]), forward(factor, b[1]), forward(factor, b[2])
            by_camera(y, x, g, projective, jacobian)
            for p in range(n):
                column = (weight * jacobian[0, p], weight * jacobian[1, p], weight * jacobian[2, p])
                own = scaled(
                    plus(plus(scaled(b0, column[0]), column[1], b1), column[2], b2), 0.0 if fixed_points else 1.0
                )
                z[a, 0, p], z[a, 1, p], z[a, 2, p] = own
                rhs[top + p] += dot(own, pull) - dot(column, r)
                diagonal[top + p] += dot(column, (jacobian[0, p], jacobian[1, p], jacobian[2, p]))
                at = np.uint64(origin[top + p] + top)
                for q in range(p + 1):
                    direct = dot(column, (jacobian[0, q], jacobian[1, q], jacobian[2, q]))
                    matrix[at + np.uint64(q)] += direct - dot(own, (z[a, 0, q], z[a, 1, q], z[a, 2, q]))
            if len(kept):
                for k in range(3):
                    for p in range(n):
                        kept[first + a, k, p] = z[a, k, p]
            elif not fixed_points:
                for other in range(a):
                    left = n * rank[view[first + other]]
                    u, v = (np.uint64(a), np.uint64(other)) if top > left else (np.uint64(other), np.uint64(a))
                    block = np.uint64(max(top, left))
                    for p in range(n):
                        at, own = (
                            np.uint64(origin[block + np.uint64(p)] + min(top, left)),
                            (z[u, 0, p], z[u, 1, p], z[u, 2, p]),
                        )
                        for q in range(n):
                            matrix[at + np.uint64(q)] -= dot(own, (z[v, 0, q], z[v, 1, q], z[v, 2, q]))
    return matrix, rhs, diagonal


@kernel
def couple_views(
    model: tuple[int, ...], data: Data, kept: np.ndarray, vector: np.ndarray, low: int, high: int
) -> np.ndarray:
    """The blocks of Z Z^T off the diagonal, times `vector`, without forming them."""
    n, track_start, view = len(model), data[0], data[1]
    out, shares = np.zeros(len(vector)), np.empty((len(vector) // n, 3))
    for j in range(low, high):
        total = (0.0, 0.0, 0.0)
        for obs in range(track_start[j], track_start[j + 1]):
            share, top = (0.0, 0.0, 0.0), np.uint64(n * view[obs])
            for p in range(n):
                share = plus(share, vector[top + np.uint64(p)], (kept[obs, 0, p], kept[obs, 1, p], kept[obs, 2, p]))
            a = obs - track_start[j]
            shares[a, 0], shares[a, 1], shares[a, 2] = share
            total = plus(total, 1.0, share)
        for obs in range(track_start[j], track_start[j + 1]):
            rest, top = plus(total, -1.0, row(shares, obs - track_start[j])), np.uint64(n * view[obs])
            for p in range(n):
                out[top + np.uint64(p)] += dot(rest, (kept[obs, 0, p], kept[obs, 1, p], kept[obs, 2, p]))
    return out


@kernel
def move_cameras(cameras: np.ndarray, step: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """Add to a projective camera's entries; turn a Euclidean one about its centre, and shift it."""
    moved, n = np.empty(cameras.shape), len(step) // len(rank)
    for i in range(len(rank)):
        at = n * rank[i]
        half = (step[at] / 2, step[at + 1] / 2, step[at + 2] / 2)
        for b in range(4):
            column = (cameras[i, 0, b], cameras[i, 1, b], cameras[i, 2, b])
            if n == 12:
                column = plus(column, 1.0, (step[at + b], step[at + 4 + b], step[at + 8 + b]))
            else:  # Cayley's formula
                turned = cross(half, column)
                column = plus(column, 2.0 / (1.0 + dot(half, half)), plus(turned, 1.0, cross(half, turned)))
                column = plus(column, 1.0 * (b == 3), (step[at + 3], step[at + 4], step[at + 5]))
            moved[i, 0, b], moved[i, 1, b], moved[i, 2, b] = column
    return moved
