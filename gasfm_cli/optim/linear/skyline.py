"""Symmetric block matrices stored by their envelope, and their Cholesky factorisation.

Each row holds the columns from its first non-zero one to the end of its diagonal block. The factor
fills nothing outside that, so with the views in a good order a long sequence costs linear time.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gasfm_cli.geometry.small_matrices import plus
from gasfm_cli.runtime.compiled import inlined, kernel

BLOCK = 6  # unknowns; the kernels' loops are unrolled for this size


@dataclass(frozen=True, eq=False)
class Envelope:
    """Entry (i, j) is at `origin[i] + j` in a flat array of `size` values."""

    first: np.ndarray  # (num_rows,) the first column
    origin: np.ndarray  # (num_rows,)
    size: int

    @classmethod
    def of(cls, first_block: np.ndarray) -> Envelope:
        """`first_block` (num_blocks,) is where each row of blocks starts."""
        first = np.repeat(first_block * BLOCK, BLOCK)
        widths = np.repeat((np.arange(len(first_block)) + 1 - first_block) * BLOCK, BLOCK)
        ends = np.cumsum(widths)
        return cls(first, ends - widths - first, int(ends[-1]))

    @property
    def factor_cost(self) -> float:
        """Multiplications: each column pairs the rows that reach it, so the long rows that close a loop are cheap."""
        num_rows = len(self.first)
        heights = np.cumsum(np.bincount(self.first, minlength=num_rows)) - np.arange(num_rows)
        return float(np.square(heights, dtype=float).sum()) / 2


@inlined
def _subtract_products(values: np.ndarray, origin: np.ndarray, i: int, j: int, low: int) -> None:
    """Take the columns `low:j` out of the 3 x 3 tile at (i, j). Nine sums at once read a third of the memory."""
    a = np.uint64(origin[i] + low), np.uint64(origin[i + 1] + low), np.uint64(origin[i + 2] + low)
    b = np.uint64(origin[j] + low), np.uint64(origin[j + 1] + low), np.uint64(origin[j + 2] + low)
    top = middle = bottom = (0.0, 0.0, 0.0)
    for k in range(np.uint64(j - low)):  # unsigned: no check for negative indices
        column = values[b[0] + k], values[b[1] + k], values[b[2] + k]
        top = plus(top, values[a[0] + k], column)
        middle = plus(middle, values[a[1] + k], column)
        bottom = plus(bottom, values[a[2] + k], column)
    for q in range(3):
        values[origin[i] + j + q] -= top[q]
        values[origin[i + 1] + j + q] -= middle[q]
        values[origin[i + 2] + j + q] -= bottom[q]


@inlined
def _finish_tile(values: np.ndarray, origin: np.ndarray, top: int, left: int) -> bool:
    for i in range(top, top + 3):
        for j in range(left, min(left + 3, i + 1)):
            total = values[origin[i] + j]
            for k in range(left, j):
                total -= values[origin[i] + k] * values[origin[j] + k]
            if j < i:
                values[origin[i] + j] = total / values[origin[j] + j]
            elif total > 0.0:
                values[origin[i] + i] = math.sqrt(total)
            else:
                return False
    return True


@kernel
def factorize(values: np.ndarray, first: np.ndarray, origin: np.ndarray) -> bool:
    """Cholesky, in place. False if the matrix is not positive definite."""
    for band in range(0, len(first), BLOCK):
        for j in range(first[band], band + BLOCK, 3):
            for i in range(max(band, j), band + BLOCK, 3):
                _subtract_products(values, origin, i, j, max(first[i], first[j]))
                if not _finish_tile(values, origin, i, j):
                    return False
    return True


@kernel
def substitute(factor: np.ndarray, first: np.ndarray, origin: np.ndarray, vector: np.ndarray, half: bool) -> np.ndarray:
    """(L L^T)^-1 vector or, if `half`, L^-T vector."""
    x = vector.copy()
    for i in range(0 if half else len(x)):
        total, low, at = vector[i], np.uint64(first[i]), np.uint64(origin[i] + first[i])
        for k in range(np.uint64(i - first[i])):
            total -= factor[at + k] * x[low + k]
        x[i] = total / factor[origin[i] + i]
    for i in range(len(x) - 1, -1, -1):
        own, low, at = x[i] / factor[origin[i] + i], np.uint64(first[i]), np.uint64(origin[i] + first[i])
        x[i] = own
        for k in range(np.uint64(i - first[i])):
            x[low + k] -= factor[at + k] * own
    return x
