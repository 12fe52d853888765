"""How a step moves a point or a camera. The Jacobians are by these steps."""

from __future__ import annotations

import math

import numpy as np

from gasfm_cli.geometry.small_matrices import Vector, cross, dot, plus, rotate_back, scaled
from gasfm_cli.optim.residuals import Point, project
from gasfm_cli.runtime.compiled import inlined, kernel


@inlined
def point_axis(x: Point, k: int) -> Point:
    """The k-th of three directions in which a projective point can move on the unit sphere."""
    axis = (1.0 * (k == 0), 1.0 * (k == 1), 1.0 * (k == 2))
    w = x[3] + math.copysign(1.0, x[3])  # a column of the reflection that takes the fourth axis to x
    factor = (axis[0] * x[0] + axis[1] * x[1] + axis[2] * x[2]) / abs(w)
    return axis[0] - factor * x[0], axis[1] - factor * x[1], axis[2] - factor * x[2], -factor * w


@inlined
def move_on_sphere(x: Point, step: Vector) -> Point:
    a, b, c = point_axis(x, 0), point_axis(x, 1), point_axis(x, 2)
    p = x[0] + dot(step, (a[0], b[0], c[0])), x[1] + dot(step, (a[1], b[1], c[1]))
    q = x[2] + dot(step, (a[2], b[2], c[2])), x[3] + dot(step, (a[3], b[3], c[3]))
    k = 1.0 / math.sqrt(p[0] ** 2 + p[1] ** 2 + q[0] ** 2 + q[1] ** 2)
    return k * p[0], k * p[1], k * q[0], k * q[1]


@inlined
def move_in_inverse_depth(x: Point, step: Vector, cameras: np.ndarray, i: int) -> Point:
    """x + step to first order, but straight in the inverse depth from view i, in which rays are nearly linear."""
    offset = rotate_back(cameras, i, project(cameras, i, x))
    outwards = dot(step, offset) / (dot(offset, offset) + 1e-200)
    limited = min(outwards, 0.75)
    step = scaled(plus(step, limited - outwards, offset), 1.0 / (1.0 - limited))
    return x[0] + step[0], x[1] + step[1], x[2] + step[2], 1.0


@inlined
def by_pose(y: Vector, by_y: Vector, out: np.ndarray, at: int, first: int) -> None:
    """From a residual's derivative by Y to that by the step (w, d) of Y + w x Y + d, in `out[at, first:first + 6]`."""
    by_turn = cross(y, by_y)
    for k in range(3):
        out[at, first + k] = by_turn[k]
        out[at, first + 3 + k] = by_y[k]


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
