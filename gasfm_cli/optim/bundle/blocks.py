"""Symmetric matrices of 6 x 6 blocks that store only the blocks which tracks couple, and systems of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gasfm_cli.geometry.rays import Rays
from gasfm_cli.optim.levenberg_marquardt import conjugate_gradients
from gasfm_cli.optim.ray_solver import MAX_FACTOR_COST_PER_OBS
from gasfm_cli.optim.skyline import Envelope, factorize, substitute
from gasfm_cli.runtime.compiled import kernel

Inverse = Callable[[np.ndarray], np.ndarray]


@kernel
def _couplings(
    view: np.ndarray, track_start: np.ndarray, block_of: np.ndarray, num_blocks: int
) -> tuple[np.ndarray, ...]:
    """Each row's first block, its origin in `place`, `place`, and the rows and columns of the stored blocks."""
    first, lowest = np.empty(num_blocks, np.int64), np.full(len(block_of), num_blocks)
    for i in range(len(block_of)):
        for block in block_of[i]:
            lowest[i] = min(lowest[i], block if block >= 0 else num_blocks)
    reach = lowest.copy()
    for j in range(len(track_start) - 1):
        low = num_blocks
        for obs in range(track_start[j], track_start[j + 1]):
            low = min(low, lowest[view[obs]])
        for obs in range(track_start[j], track_start[j + 1]):
            reach[view[obs]] = min(reach[view[obs]], low)
    for block in range(num_blocks):
        first[block] = block
    for i in range(len(block_of)):
        for block in block_of[i]:
            if block >= 0:
                first[block] = min(first[block], reach[i])
    origin, size = np.empty(num_blocks, np.int64), 0
    for block in range(num_blocks):
        origin[block] = size - first[block]
        size += block + 1 - first[block]
    place, stamp, blocks = np.zeros(size, np.int32), np.full(num_blocks, -1), np.empty(num_blocks, np.int64)
    for j in range(len(track_start) - 1):
        used = 0
        for obs in range(track_start[j], track_start[j + 1]):
            for slot in range(block_of.shape[1]):
                block = block_of[view[obs], slot]
                if block >= 0 and stamp[block] != j:
                    for k in range(used):
                        place[origin[max(block, blocks[k])] + min(block, blocks[k])] = 1
                    stamp[block], blocks[used] = j, block
                    used += 1
    count = num_blocks
    for at in range(size):
        count += place[at]
    rows, columns, count = np.empty(count, np.int64), np.empty(count, np.int64), num_blocks
    for a in range(num_blocks):
        place[origin[a] + a] = rows[a] = columns[a] = a
        for b in range(first[a], a):
            if place[origin[a] + b]:
                place[origin[a] + b], rows[count], columns[count] = count, a, b
                count += 1
    return first, origin, place, rows, columns


@kernel
def _spread(matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray, origin: np.ndarray, out: np.ndarray) -> None:
    """Copy blocks into an envelope."""
    for k in range(len(matrix)):
        for p in range(6):
            for q in range(6):
                out[origin[6 * rows[k] + p] + 6 * columns[k] + q] = matrix[k, p, q]


@kernel
def _multiply(matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray, x: np.ndarray) -> np.ndarray:
    out = np.zeros(len(x))
    for k in range(len(matrix)):
        a, b = 6 * rows[k], 6 * columns[k]
        for p in range(6):
            for q in range(6):
                out[a + p] += matrix[k, p, q] * x[b + q]
                out[b + q] += (a != b) * matrix[k, p, q] * x[a + p]
    return out


@dataclass(frozen=True, eq=False)
class Pattern:
    """Which blocks of the lower triangle are stored. Those on the diagonal come first."""

    origin: np.ndarray  # (num_blocks,) block (a, b) is stored at place[origin[a] + b]
    place: np.ndarray
    rows: np.ndarray  # (num_stored,)
    columns: np.ndarray  # (num_stored,)
    envelope: Envelope  # of the factor: of the whole matrix or, if `iterative`, of its diagonal
    iterative: bool

    @classmethod
    def of(cls, rays: Rays, block_of: np.ndarray, num_blocks: int, iterative: bool | None = None) -> Pattern:
        first, origin, place, rows, columns = _couplings(rays.view, rays.track_start, block_of, num_blocks)
        envelope = Envelope.of(np.arange(num_blocks), first, 6)
        if iterative is None:
            iterative = envelope.factor_cost > MAX_FACTOR_COST_PER_OBS * (rays.num_obs + 100_000)
        return cls(origin, place, rows, columns, Envelope.diagonal(num_blocks, 6) if iterative else envelope, iterative)

    def times(self, matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
        return _multiply(matrix, self.rows, self.columns, x)

    def factor(self, matrix: np.ndarray, diagonal: np.ndarray) -> np.ndarray | None:
        """Of the matrix plus a diagonal, in the envelope. None if that is not positive definite."""
        envelope, values = self.envelope, np.zeros(self.envelope.size)
        count = len(self.origin) if self.iterative else len(matrix)
        _spread(matrix[:count], self.rows, self.columns, envelope.origin, values)
        values[envelope.origin + np.arange(len(diagonal))] += diagonal
        return values if factorize(values, envelope.first, envelope.origin) else None

    def inverse(self, matrix: np.ndarray, diagonal: np.ndarray) -> Inverse | None:
        """A function that solves with the matrix plus a diagonal. None if that is not positive definite."""
        factor = self.factor(matrix, diagonal)
        return None if factor is None else self.solver(matrix, diagonal, factor)

    def solver(self, matrix: np.ndarray, diagonal: np.ndarray, factor: np.ndarray) -> Inverse:
        def by_factor(rhs: np.ndarray) -> np.ndarray:
            return substitute(factor, self.envelope.first, self.envelope.origin, rhs, False)

        def multiply(x: np.ndarray) -> np.ndarray:
            return self.times(matrix, x) + diagonal * x

        return (lambda rhs: conjugate_gradients(multiply, by_factor, rhs)) if self.iterative else by_factor

    def draw(self, factor: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """White noise, shaped so that its covariance is the inverse of what was factorised."""
        return substitute(factor, self.envelope.first, self.envelope.origin, noise, True)
