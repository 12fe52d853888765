"""The Schur complement: from the Jacobians of any problem to its normal equations without the points.

With the normal equations [U W; W^T V] [dc; dx] = -[g; h] and V = L L^T for each point, let Z = W L^-T.
The cameras' unknowns then solve

    (U - Z Z^T) dc = -(g - Z L^-1 h)

They come in blocks of six. An observation touches one block per slot, such as its view's pose or its camera's terms.
Z is summed per block and point before the products are taken, so a shared camera costs as little as one more view.

In a large, unordered scene most views are coupled, and the matrix outgrows the observations. If no views share a block,
the complement can be *implicit*: only each view's own square is formed, and Z is kept to multiply by the rest.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gasfm_cli.geometry.rays import Rays, over_tracks
from gasfm_cli.geometry.small_matrices import add_outer, cholesky, dot, forward, minus, plus, put, row, unsigned
from gasfm_cli.optim.linear.block_sparse import Pattern, StoredBlocks
from gasfm_cli.optim.linear.conjugate_gradients import conjugate_gradients
from gasfm_cli.optim.linear.skyline import BLOCK
from gasfm_cli.optim.linear.vectors import add_outer_products, subtract_outer_products
from gasfm_cli.runtime.compiled import inlined, kernel

BATCH_OBS = 4_096  # linearised at a time, so that their Jacobians stay in the processor's cache

Six = tuple[float, float, float, float, float, float]


class Slots(NamedTuple):
    """Which unknowns the columns of an observation's Jacobian belong to."""

    block_of: np.ndarray  # (num_views, num_slots) -1 for none
    first_column: np.ndarray  # (num_slots,) of six in `Jacobians.by_camera`


class Jacobians(NamedTuple):
    """The rows of a batch of observations, each multiplied by the root of its weight."""

    residual: np.ndarray  # (num_rows,)
    by_point: np.ndarray  # (num_rows, 3)
    by_camera: np.ndarray  # (num_rows, num_columns)
    rows_per_obs: int  # even, since rows are taken in pairs


class ReducedSystem(NamedTuple):
    matrix: np.ndarray  # (num_stored, 6, 6) U - Z Z^T
    rhs: np.ndarray  # (num_blocks, 6)
    scale: np.ndarray  # (num_blocks, 6) U's diagonal, which scales each unknown's damping


Linearize = Callable[[int, int, Jacobians], None]  # fills in the rows of the observations `begin:end`


@dataclass(frozen=True, eq=False)
class SchurComplement:
    """For one set of observations and unknowns."""

    rays: Rays
    slots: Slots
    pattern: Pattern
    num_columns: int  # of `Jacobians.by_camera`
    implicit: bool = False  # then `pattern` couples no two views

    @cached_property
    def _kept_z(self) -> np.ndarray:
        """Z^T of the latest `reduce`, if `implicit`: three rows per observation and slot."""
        return np.empty((3 * len(self.slots.first_column) * self.rays.num_obs, BLOCK))

    @cached_property
    def _batch_starts(self) -> list[int]:
        return self.rays.track[BATCH_OBS::BATCH_OBS].tolist()

    @cached_property
    def _longest_track(self) -> int:
        return int(np.diff(self.rays.track_start).max(initial=0))

    def reduce(self, linearize: Linearize, rows_per_obs: int = 2) -> ReducedSystem:
        rays, stored = self.rays, self.pattern.stored
        num_blocks, num_stored = len(stored.origin), len(stored.rows)
        num_rows = rows_per_obs * min(rays.num_obs, BATCH_OBS + self._longest_track)
        max_blocks = min(num_blocks, self._longest_track * len(self.slots.first_column))  # that one track touches
        kept_z = self._kept_z if self.implicit else None

        def reduce_tracks(low: int, high: int) -> ReducedSystem:
            system = ReducedSystem(np.zeros((num_stored, BLOCK, BLOCK)), *np.zeros((2, num_blocks, BLOCK)))
            rows = Jacobians(
                np.empty(num_rows), np.empty((num_rows, 3)), np.empty((num_rows, self.num_columns)), rows_per_obs
            )
            z = np.empty((3 * max_blocks, BLOCK)) if kept_z is None else kept_z
            work = _Workspace(z, np.empty(max_blocks, np.int64), np.full(num_blocks, -1), self.implicit)
            cuts = [low, *(track for track in self._batch_starts if low < track < high), high]
            for begin, end in pairwise(cuts):
                track_start = rays.track_start[begin : end + 1]
                linearize(track_start[0], track_start[-1], rows)
                _eliminate_points(track_start, rays.view, rows, self.slots, stored, work, system)
            return system

        max_parts = 1 + 2 * rays.num_obs // num_stored  # each part has a matrix of its own
        parts = over_tracks(rays, reduce_tracks, max_parts)
        return ReducedSystem(*(reduce(np.add, arrays) for arrays in zip(*parts, strict=True)))

    def solve(self, system: ReducedSystem, diagonal: np.ndarray) -> np.ndarray | None:
        """The step of the latest `system`, with `diagonal` added. None if that is not positive definite."""
        inverse = self.pattern.inverse(system.matrix, diagonal)
        if inverse is None:
            return None
        if not self.implicit:
            return inverse(system.rhs.ravel())

        def multiply(x: np.ndarray) -> np.ndarray:
            couple = partial(_couple_views, self.rays.track_start, self.rays.view, self.slots, self._kept_z, x)
            return self.pattern.times(system.matrix, x) + diagonal * x - reduce(np.add, over_tracks(self.rays, couple))

        return conjugate_gradients(multiply, precondition=inverse, rhs=system.rhs.ravel())


class _Workspace(NamedTuple):
    """The blocks that one track touches, in the order in which it meets them."""

    z: np.ndarray  # (3 * max_blocks, 6) three rows of Z^T for each
    blocks: np.ndarray  # (max_blocks,)
    position: np.ndarray  # (num_blocks,) in that order; -1 between tracks
    implicit: bool  # then `z` has rows for all tracks


@inlined
def _six(array: np.ndarray, i: int, first: int) -> Six:
    """Six values of a row, held in registers."""
    i = unsigned(i)
    return (
        array[i, unsigned(first)],
        array[i, unsigned(first + 1)],
        array[i, unsigned(first + 2)],
        array[i, unsigned(first + 3)],
        array[i, unsigned(first + 4)],
        array[i, unsigned(first + 5)],
    )


@inlined
def _three_rows(z: np.ndarray, top: int) -> tuple[Six, Six, Six]:
    return _six(z, top, 0), _six(z, top + 1, 0), _six(z, top + 2, 0)


@kernel
def _eliminate_points(
    track_start: np.ndarray,
    view: np.ndarray,
    rows: Jacobians,
    slots: Slots,
    stored: StoredBlocks,
    work: _Workspace,
    out: ReducedSystem,
) -> None:
    """Add a batch of tracks to `out`. `rows` begins with the observation `track_start[0]`."""
    residual, by_point, by_camera, rows_per_obs = rows
    block_of, first_column = slots
    origin, place = stored.origin, stored.place
    z, blocks, position, implicit = work
    matrix, rhs, scale = out
    for j in range(len(track_start) - 1):
        first_row = rows_per_obs * (track_start[j] - track_start[0])
        end_row = rows_per_obs * (track_start[j + 1] - track_start[0])

        # V = L L^T, and L^-1 h.
        hessian, gradient = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0), (0.0, 0.0, 0.0)
        for r in range(unsigned(first_row), unsigned(end_row)):
            hessian = add_outer(hessian, 1.0, row(by_point, r))
            gradient = plus(gradient, residual[r], row(by_point, r))
        factor = cholesky(hessian)
        gradient = forward(factor, gradient)

        # U, the right side and Z, from a pair of rows x and y at a time.
        used = 0
        z_start = 3 * len(first_column) * track_start[j] if implicit else 0
        obs = track_start[j] - 1
        next_obs_row = first_row
        for x in range(first_row, end_row, 2):
            if x == next_obs_row:
                obs += 1
                next_obs_row += rows_per_obs
            i, y = unsigned(view[unsigned(obs)]), x + 1
            bx, by = forward(factor, row(by_point, unsigned(x))), forward(factor, row(by_point, unsigned(y)))
            rx, ry = dot(bx, gradient) - residual[unsigned(x)], dot(by, gradient) - residual[unsigned(y)]
            for slot in range(len(first_column)):
                if block_of[i, slot] < 0:
                    continue
                block = unsigned(block_of[i, slot])
                if position[block] < 0:
                    position[block] = used
                    blocks[unsigned(used)] = block_of[i, slot]
                    for k in range(3):
                        for p in range(BLOCK):
                            z[unsigned(z_start + 3 * used + k), p] = 0.0
                    used += 1
                top = z_start + 3 * position[block]
                jx, jy = _six(by_camera, x, first_column[slot]), _six(by_camera, y, first_column[slot])
                add_outer_products(rhs, BLOCK * block_of[i, slot], ((rx,), (ry,)), (jx, jy))
                for p in range(BLOCK):
                    scale[block, p] += jx[p] * jx[p] + jy[p] * jy[p]
                add_outer_products(z, BLOCK * top, (bx, by), (jx, jy))
                for other in range(len(first_column)):
                    if 0 <= block_of[i, other] <= block_of[i, slot]:
                        at = place[unsigned(origin[block] + block_of[i, other])]
                        ox, oy = _six(by_camera, x, first_column[other]), _six(by_camera, y, first_column[other])
                        add_outer_products(matrix, BLOCK * BLOCK * at, (jx, jy), (ox, oy))

        # Z Z^T or, if implicit, its square for each view.
        for a in range(used):
            position[unsigned(blocks[a])] = -1
            for b in range(a - a % len(first_column) if implicit else 0, a + 1):
                u, v = (a, b) if blocks[a] >= blocks[b] else (b, a)
                at = place[unsigned(origin[unsigned(blocks[unsigned(u)])] + blocks[unsigned(v)])]
                zu, zv = _three_rows(z, z_start + 3 * u), _three_rows(z, z_start + 3 * v)
                subtract_outer_products(matrix, BLOCK * BLOCK * at, zu, zv)


@kernel
def _couple_views(
    track_start: np.ndarray, view: np.ndarray, slots: Slots, z: np.ndarray, x: np.ndarray, low: int, high: int
) -> np.ndarray:
    """Z Z^T x for the tracks `low:high`, without the square of each view."""
    block_of, num_slots = slots.block_of, len(slots.first_column)
    out, shares = np.zeros(len(x)), np.empty((len(block_of), 3))
    for j in range(low, high):
        total = (0.0, 0.0, 0.0)
        for obs in range(track_start[j], track_start[j + 1]):
            share = (0.0, 0.0, 0.0)
            for slot in range(num_slots):
                top, at = BLOCK * block_of[view[obs], slot], 3 * (num_slots * obs + slot)
                z0, z1, z2 = _six(z, at, 0), _six(z, at + 1, 0), _six(z, at + 2, 0)
                for p in range(BLOCK):
                    share = plus(share, x[unsigned(top + p)], (z0[p], z1[p], z2[p]))
            put(shares, obs - track_start[j], share)
            total = plus(total, 1.0, share)
        for obs in range(track_start[j], track_start[j + 1]):
            others = minus(total, row(shares, obs - track_start[j]))
            for slot in range(num_slots):
                top, at = BLOCK * block_of[view[obs], slot], 3 * (num_slots * obs + slot)
                z0, z1, z2 = _six(z, at, 0), _six(z, at + 1, 0), _six(z, at + 2, 0)
                for p in range(BLOCK):
                    out[unsigned(top + p)] += dot(others, (z0[p], z1[p], z2[p]))
    return out
