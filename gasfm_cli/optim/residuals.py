"""Residuals, robust losses and their derivatives, per observation.

With Y = P X the point in the camera's frame, b the observed unit ray and f the focal length:

    OBJECT  f (Y - (Y.b) b + e (Y.b - 1) b)  Linear in Y, so it finds centres and points from nothing.
                                             The last term stops the collapse to zero.
    RAY     f (Y / |Y| - b)                  No pole at zero depth. It pulls points out from behind
                                             cameras and serves fisheye lenses.
    PLANE   f (Y / Y_z - b / b_z)            The reprojection error of a projective camera.
"""

from __future__ import annotations

import math

import numpy as np

from gasfm_cli.geometry.small_matrices import Matrix, Vector, dot, minus, plus, scaled
from gasfm_cli.runtime.compiled import inlined

OBJECT, RAY, PLANE = 0, 1, 2
HUBER, CAUCHY = 0, 1
DEPTH_PULL = 0.03  # e

# The length of these tuples is part of their type, so each gets kernels with unrolled loops.
EUCLIDEAN, PROJECTIVE = (0,) * 6, (0,) * 12

Cost = tuple[int, int, float]  # residual, loss, and the loss's scale in pixels
Point = tuple[float, float, float, float]


@inlined
def project(cameras: np.ndarray, i: int, x: Point) -> Vector:
    return (
        cameras[i, 0, 0] * x[0] + cameras[i, 0, 1] * x[1] + cameras[i, 0, 2] * x[2] + cameras[i, 0, 3] * x[3],
        cameras[i, 1, 0] * x[0] + cameras[i, 1, 1] * x[1] + cameras[i, 1, 2] * x[2] + cameras[i, 1, 3] * x[3],
        cameras[i, 2, 0] * x[0] + cameras[i, 2, 1] * x[1] + cameras[i, 2, 2] * x[2] + cameras[i, 2, 3] * x[3],
    )


@inlined
def _identity_less(n: Vector, amount: float, factor: float) -> Matrix:
    """factor (I - amount n n^T)."""
    k = -amount * factor
    return (
        plus((factor, 0.0, 0.0), k * n[0], n),
        plus((0.0, factor, 0.0), k * n[1], n),
        plus((0.0, 0.0, factor), k * n[2], n),
    )


@inlined
def residual(kind: int, y: Vector, b: Vector, focal: float, projective: bool) -> tuple[Vector, Matrix]:
    """The residual, and the rows of its derivative by Y."""
    if kind == OBJECT:
        along = (1.0 - DEPTH_PULL) * dot(y, b) + DEPTH_PULL
        return scaled(plus(y, -along, b), focal), _identity_less(b, 1.0 - DEPTH_PULL, focal)
    if kind == PLANE and (projective or (b[2] > 0.1 and y[2] > 0.0 and y[2] * y[2] > 0.005 * dot(y, y))):
        u, v, k = y[0] / y[2], y[1] / y[2], focal / y[2]
        return (focal * (u - b[0] / b[2]), focal * (v - b[1] / b[2]), 0.0), (
            (k, 0.0, -k * u),
            (0.0, k, -k * v),
            (0.0, 0.0, 0.0),
        )
    inverse = 1.0 / math.sqrt(dot(y, y) + 1e-200)
    n = scaled(y, inverse)
    return scaled(minus(n, b), focal), _identity_less(n, 1.0, focal * inverse)


@inlined
def robust(loss: int, scale: float, square: float) -> tuple[float, float]:
    """The loss of a squared residual, and its derivative: the residual's weight."""
    if loss == CAUCHY:
        ratio = 1.0 + square / (scale * scale)
        return scale * scale * math.log(ratio), 1.0 / ratio
    if square <= scale * scale:
        return square, 1.0
    length = math.sqrt(square)
    return scale * (2.0 * length - scale), scale / length


@inlined
def point_axis(x: Point, k: int, projective: bool) -> Point:
    """The k-th of three directions in which a point can move. A projective point stays on the unit sphere."""
    axis = (1.0 * (k == 0), 1.0 * (k == 1), 1.0 * (k == 2), 0.0)
    if not projective:
        return axis
    w = x[3] + math.copysign(1.0, x[3])  # a column of the reflection that takes the fourth axis to x
    factor = (axis[0] * x[0] + axis[1] * x[1] + axis[2] * x[2]) / abs(w)
    return axis[0] - factor * x[0], axis[1] - factor * x[1], axis[2] - factor * x[2], -factor * w


@inlined
def by_point(cameras: np.ndarray, i: int, x: Point, g: Matrix, projective: bool) -> Matrix:
    """The rows of the residual's derivative by the point."""
    if projective:
        a = project(cameras, i, point_axis(x, 0, True))
        b = project(cameras, i, point_axis(x, 1, True))
        c = project(cameras, i, point_axis(x, 2, True))
    else:
        a = (cameras[i, 0, 0], cameras[i, 1, 0], cameras[i, 2, 0])
        b = (cameras[i, 0, 1], cameras[i, 1, 1], cameras[i, 2, 1])
        c = (cameras[i, 0, 2], cameras[i, 1, 2], cameras[i, 2, 2])
    return (
        (dot(g[0], a), dot(g[0], b), dot(g[0], c)),
        (dot(g[1], a), dot(g[1], b), dot(g[1], c)),
        (dot(g[2], a), dot(g[2], b), dot(g[2], c)),
    )


@inlined
def by_camera(y: Vector, x: Point, g: Matrix, projective: bool, out: np.ndarray) -> None:
    """The residual's derivative (3, 6 or 12): for Y + w x Y + d, or by the entries of P."""
    for k in range(3):
        if projective:
            for a in range(3):
                for b in range(4):
                    out[k, 4 * a + b] = g[k][a] * x[b]
        else:
            out[k, 0] = y[1] * g[k][2] - y[2] * g[k][1]
            out[k, 1] = y[2] * g[k][0] - y[0] * g[k][2]
            out[k, 2] = y[0] * g[k][1] - y[1] * g[k][0]
            out[k, 3], out[k, 4], out[k, 5] = g[k]
