"""Preconditioned conjugate gradients."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

MAX_CG_ITERATIONS = 150
CG_TOLERANCE = 1e-5  # of the squared, preconditioned residual, against its first value


def conjugate_gradients(
    multiply: Callable[[np.ndarray], np.ndarray], precondition: Callable[[np.ndarray], np.ndarray], rhs: np.ndarray
) -> np.ndarray:
    x, remainder, direction = np.zeros_like(rhs), rhs.copy(), precondition(rhs)
    size = first_size = np.einsum("i,i", remainder, direction)
    for _ in range(MAX_CG_ITERATIONS):
        if not size > CG_TOLERANCE * first_size:
            break
        image = multiply(direction)
        length = size / np.einsum("i,i", direction, image)
        x += length * direction
        remainder -= length * image
        preconditioned = precondition(remainder)
        size, previous = np.einsum("i,i", remainder, preconditioned), size
        direction = preconditioned + size / previous * direction
    return x
