"""The ray solver's residuals, the robust losses, and their derivatives.

With Y = P X the point in the camera's frame, b the observed unit ray and f the focal length:

    OBJECT  f (Y - (Y.b) b + e (Y.b - 1) b)  Linear in Y, so it finds centres and points from nothing.
                                             The last term stops the collapse to zero.
    RAY     f (Y / |Y| - b)                  No pole at zero depth. It pulls points out from behind
                                             cameras and serves fisheye lenses.
    PLANE   f (Y / Y_z - b / b_z)            The reprojection error of a projective camera.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gasfm_cli.geometry.small_matrices import Matrix, Vector, dot, minus, plus, scaled
from gasfm_cli.runtime.compiled import inlined

OBJECT, RAY, PLANE = 0, 1, 2
HUBER, CAUCHY = 0, 1
DEPTH_PULL = 0.03  # e

Point = tuple[float, float, float, float]

# A sum of losses, and a product whose logarithm is still to be added. That saves all but one of a track's logarithms.
LossSum = tuple[float, float]
NO_LOSS = (0.0, 1.0)
MAX_PRODUCT = 1e50


class Loss(NamedTuple):
    kind: int  # HUBER or CAUCHY
    scale_px: float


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
def residual(kind: int, y: Vector, b: Vector, focal: float) -> tuple[Vector, Matrix]:
    """The residual, and the rows of its derivative by Y."""
    if kind == OBJECT:
        along = (1.0 - DEPTH_PULL) * dot(y, b) + DEPTH_PULL
        return scaled(plus(y, -along, b), focal), _identity_less(b, 1.0 - DEPTH_PULL, focal)
    if kind == PLANE:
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
def robust_weight(loss: Loss, square: float) -> float:
    """The loss's derivative at a squared residual: the residual's weight."""
    scale = loss.scale_px
    if loss.kind == CAUCHY:
        return 1.0 / (1.0 + square / (scale * scale))
    return 1.0 if square <= scale * scale else scale / math.sqrt(square)


@inlined
def add_loss(loss: Loss, total: LossSum, square: float) -> LossSum:
    """With the loss of one more squared residual."""
    scale = loss.scale_px
    if loss.kind != CAUCHY:
        return total[0] + (square if square <= scale * scale else scale * (2.0 * math.sqrt(square) - scale)), total[1]
    product = total[1] * (1.0 + square / (scale * scale))
    return (total[0], product) if product < MAX_PRODUCT else (total[0] + scale * scale * math.log(product), 1.0)


@inlined
def cost_of(loss: Loss, total: LossSum) -> float:
    return total[0] + loss.scale_px**2 * math.log(total[1]) if loss.kind == CAUCHY else total[0]
