"""Symmetric matrices of 6 x 6 blocks that store only the blocks which tracks couple, and systems of them.

A system is factorised (`skyline.py`) where that is cheap. Otherwise conjugate gradients solve it, with the factor of
its diagonal as the preconditioner.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gasfm_cli.geometry.rays import Rays
from gasfm_cli.optim.linear.conjugate_gradients import conjugate_gradients
from gasfm_cli.optim.linear.skyline import BLOCK, Envelope, factorize, substitute
from gasfm_cli.runtime.compiled import kernel

FACTOR_COST_PER_OBS = 20_000  # multiplications: about what the conjugate gradients would cost
FIXED = 1e30  # on the diagonal, this holds an unknown still

Inverse = Callable[[np.ndarray], np.ndarray]


def solve_columns(inverse: Inverse, rows: np.ndarray) -> np.ndarray:
    """(num_unknowns, num_rows) the inverse times the transpose of `rows`."""
    return np.column_stack([inverse(np.ascontiguousarray(row)) for row in rows])


class StoredBlocks(NamedTuple):
    """Block (a, b), with b <= a, is `matrix[place[origin[a] + b]]`."""

    origin: np.ndarray  # (num_blocks,)
    place: np.ndarray
    rows: np.ndarray  # (num_stored,) a. The blocks on the diagonal come first, in order.
    columns: np.ndarray  # (num_stored,) b


@kernel
def first_blocks(view: np.ndarray, track_start: np.ndarray, block_of: np.ndarray, num_blocks: int) -> np.ndarray:
    """(num_blocks,) the lowest block that each is coupled to. `block_of` has each view's blocks, -1 for none."""
    lowest, reach = np.empty(len(block_of), np.int64), np.empty(len(block_of), np.int64)
    for i in range(len(block_of)):
        lowest[i] = num_blocks
        for slot in range(block_of.shape[1]):
            if block_of[i, slot] >= 0:
                lowest[i] = min(lowest[i], block_of[i, slot])
        reach[i] = lowest[i]
    for j in range(len(track_start) - 1):
        low = num_blocks
        for obs in range(track_start[j], track_start[j + 1]):
            low = min(low, lowest[view[obs]])
        for obs in range(track_start[j], track_start[j + 1]):
            reach[view[obs]] = min(reach[view[obs]], low)
    first = np.empty(num_blocks, np.int64)
    for block in range(num_blocks):
        first[block] = block
    for i in range(len(block_of)):
        for slot in range(block_of.shape[1]):
            if block_of[i, slot] >= 0:
                first[block_of[i, slot]] = min(first[block_of[i, slot]], reach[i])
    return first


@kernel
def _stored_blocks(view: np.ndarray, track_start: np.ndarray, block_of: np.ndarray, first: np.ndarray) -> StoredBlocks:
    num_blocks = len(first)
    origin, size = np.empty(num_blocks, np.int64), 0
    last_track = np.empty(num_blocks, np.int64)  # that touched the block
    for block in range(num_blocks):
        origin[block] = size - first[block]
        size += block + 1 - first[block]
        last_track[block] = -1
    place, blocks = np.zeros(size, np.int32), np.empty(num_blocks, np.int64)
    for j in range(len(track_start) - 1):
        used = 0
        for obs in range(track_start[j], track_start[j + 1]):
            for slot in range(block_of.shape[1]):
                block = block_of[view[obs], slot]
                if block >= 0 and last_track[block] != j:
                    for k in range(used):
                        place[origin[max(block, blocks[k])] + min(block, blocks[k])] = 1
                    last_track[block] = j
                    blocks[used] = block
                    used += 1
    num_stored = num_blocks
    for at in range(size):
        num_stored += place[at]
    rows, columns = np.empty(num_stored, np.int64), np.empty(num_stored, np.int64)
    count = num_blocks
    for a in range(num_blocks):
        place[origin[a] + a] = rows[a] = columns[a] = a
        for b in range(first[a], a):
            if place[origin[a] + b]:
                place[origin[a] + b] = count
                rows[count], columns[count] = a, b
                count += 1
    return StoredBlocks(origin, place, rows, columns)


@kernel
def _copy_to_envelope(
    matrix: np.ndarray, stored: StoredBlocks, first: np.ndarray, origin: np.ndarray, out: np.ndarray
) -> None:
    """Blocks outside the envelope are left out."""
    for k in range(len(matrix)):
        top, left = BLOCK * stored.rows[k], BLOCK * stored.columns[k]
        if left >= first[top]:
            for p in range(BLOCK):
                for q in range(BLOCK):
                    out[np.uint64(origin[top + p] + left + q)] = matrix[k, p, q]


@kernel
def _multiply(matrix: np.ndarray, stored: StoredBlocks, x: np.ndarray) -> np.ndarray:
    out = np.zeros(len(x))
    for k in range(len(matrix)):
        top, left = BLOCK * stored.rows[k], BLOCK * stored.columns[k]
        for p in range(BLOCK):
            total = 0.0
            mirrored = (top != left) * x[np.uint64(top + p)]
            for q in range(BLOCK):
                total += matrix[k, p, q] * x[np.uint64(left + q)]
                out[np.uint64(left + q)] += matrix[k, p, q] * mirrored
            out[np.uint64(top + p)] += total
    return out


@dataclass(frozen=True, eq=False)
class Pattern:
    """Which blocks of the lower triangle are stored, and how a system with them is solved."""

    stored: StoredBlocks
    envelope: Envelope  # of the factor: of the whole matrix or, if `iterative`, of its diagonal
    iterative: bool

    @classmethod
    def of(cls, rays: Rays, block_of: np.ndarray, max_factor_cost: float, iterative: bool | None = None) -> Pattern:
        """`block_of` has each view's blocks, -1 for none. By default `iterative` if a factor costs too much."""
        first = first_blocks(rays.view, rays.track_start, block_of, int(block_of.max()) + 1)
        envelope = Envelope.of(first)
        if iterative is None:
            iterative = envelope.factor_cost > max_factor_cost
        if iterative:
            envelope = Envelope.of(np.arange(len(first)))
        return cls(_stored_blocks(rays.view, rays.track_start, block_of, first), envelope, iterative)

    def times(self, matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
        return _multiply(matrix, self.stored, x)

    def factor(self, matrix: np.ndarray, diagonal: np.ndarray) -> np.ndarray | None:
        """Of the matrix plus a diagonal, in the envelope. None if that is not positive definite."""
        envelope = self.envelope
        values = np.zeros(envelope.size)
        _copy_to_envelope(matrix, self.stored, envelope.first, envelope.origin, values)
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
