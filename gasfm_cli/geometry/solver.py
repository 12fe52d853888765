"""The ray solver: Levenberg-Marquardt on the cameras alone.

    minimise  sum over observations of  loss(|r(P_i X_j, b_ij)|^2)

The points are eliminated (`schur.py`) and solved again after every step. `residuals.py` has r.
The reduced system is factorised where that is cheap, else solved by conjugate gradients.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Literal, TypeVar

import numpy as np

from gasfm_cli.geometry.compiled import num_threads, on_all_cores
from gasfm_cli.geometry.envelope import Envelope, factorize, substitute
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.residuals import EUCLIDEAN, HUBER, PROJECTIVE, RAY
from gasfm_cli.geometry.schur import couple_views, eliminate_points, move_cameras, solve_points

Result = TypeVar("Result")

MIN_OBS_PER_THREAD = 4_000
MAX_FACTOR_COST_PER_OBS = 20_000  # about what the conjugate gradients would cost
MAX_CG_ITERATIONS, CG_TOLERANCE = 150, 1e-5


@dataclass(frozen=True)
class SolverOptions:
    residual: int = RAY
    loss: int = HUBER
    scale_px: float = 2.0  # of the loss
    max_iterations: int = 10
    tolerance: float = 1e-3  # stop when a step gains less than this share of the cost
    damping: float = 1e-5  # at the start
    fixed: Literal["nothing", "rotations", "points"] = "nothing"


@dataclass(frozen=True, eq=False)
class Solution:
    cameras: np.ndarray  # (num_views, 3, 4)
    points: np.ndarray  # (num_tracks, 4) homogeneous; a Euclidean point ends in 1
    cost: float = np.inf


def over_tracks(rays: Rays, function: Callable[[int, int], Result], max_parts: int = 64) -> list[Result]:
    """`function(low, high)` on ranges of tracks with about as many observations each, on all cores."""
    if rays.num_obs < 2 * MIN_OBS_PER_THREAD:
        return [function(0, rays.num_tracks)]
    parts = max(1, min(num_threads(), rays.num_obs // MIN_OBS_PER_THREAD, max_parts))
    cuts = [0, *rays.track[np.arange(1, parts) * rays.num_obs // parts].tolist(), rays.num_tracks]
    return on_all_cores(lambda k: function(cuts[k], cuts[k + 1]), range(parts))


class Solver:
    """For one set of observations. Views and tracks with none stay as they are."""

    def __init__(self, rays: Rays, projective: bool = False, iterative: bool | None = None) -> None:
        self.rays, self.model = rays, PROJECTIVE if projective else EUCLIDEAN
        self.data = (rays.track_start, rays.view, rays.rays, rays.focal_px)
        block = len(self.model)
        self.envelope = Envelope.covisible(rays, block)
        if iterative is None:
            iterative = self.envelope.factor_cost > MAX_FACTOR_COST_PER_OBS * (rays.num_obs + 5_000) * block / 6
        if iterative:
            self.envelope = Envelope.diagonal(rays.num_views, block)
        self.kept = np.empty((rays.num_obs if iterative else 0, 3, block))

    def solve_points(
        self, cameras: np.ndarray, points: np.ndarray, options: SolverOptions, iterations: int
    ) -> Solution:
        """The best points for fixed cameras, starting from `points`."""
        cost, points = (options.residual, options.loss, float(options.scale_px)), points.copy()
        parts = over_tracks(
            self.rays, lambda *span: solve_points(self.model, self.data, cameras, points, cost, iterations, *span)
        )
        return Solution(cameras, points, sum(parts))

    def reduce(self, state: Solution, options: SolverOptions) -> tuple[np.ndarray, ...]:
        """The reduced matrix, its right side, and the scale of each parameter's damping."""
        cost, envelope = (options.residual, options.loss, float(options.scale_px)), self.envelope
        arguments = (self.model, self.data, state.cameras, state.points, cost, options.fixed == "points")
        layout = (envelope.rank, envelope.origin, envelope.size, self.kept)
        max_parts = 1 + 50 * self.rays.num_obs // envelope.size  # each part has a matrix of its own
        parts = over_tracks(self.rays, lambda *span: eliminate_points(*arguments, *layout, *span), max_parts)
        return tuple(reduce(np.add, arrays) for arrays in zip(*parts, strict=True))

    def step(self, matrix: np.ndarray, rhs: np.ndarray, damping: np.ndarray) -> np.ndarray | None:
        """The damped step, in the envelope's order. None asks for more damping."""
        envelope, damped = self.envelope, matrix.copy()
        damped[envelope.origin + np.arange(len(rhs))] += damping
        factor = damped.copy() if len(self.kept) else damped
        if not factorize(factor, envelope.first, envelope.origin):
            return None
        if not len(self.kept):
            return substitute(factor, envelope.first, envelope.origin, rhs)
        block = len(self.model)
        blocks = damped.reshape(-1, block, block)
        blocks = blocks + np.tril(blocks, -1).transpose(0, 2, 1)

        def multiply(x: np.ndarray) -> np.ndarray:
            coupled = over_tracks(self.rays, lambda *span: couple_views(self.model, self.data, self.kept, x, *span))
            return np.einsum("vab,vb->va", blocks, x.reshape(-1, block)).ravel() - reduce(np.add, coupled)

        return _conjugate_gradients(multiply, lambda r: substitute(factor, envelope.first, envelope.origin, r), rhs)

    def solve(self, start: Solution, options: SolverOptions) -> Solution:
        point_iterations = 0 if options.fixed == "points" else 2
        state, damping = self.solve_points(start.cameras, start.points, options, point_iterations), options.damping
        for _ in range(options.max_iterations):
            matrix, rhs, scale = self.reduce(state, options)
            while True:
                weights = damping * scale + 1e-12
                if options.fixed == "rotations":
                    weights.reshape(-1, 6)[:, :3] = 1e30
                step = self.step(matrix, rhs, weights)
                if step is not None:
                    if not np.einsum("i,i", step, rhs) > 0.1 * options.tolerance * state.cost and damping < 1e-3:
                        return state
                    cameras = move_cameras(state.cameras, step, self.envelope.rank)
                    trial = self.solve_points(cameras, state.points, options, point_iterations)
                    if trial.cost < state.cost:
                        break
                damping = max(damping * 20, 1e-7)
                if damping > 100:
                    return state
            gain, state, damping = 1 - trial.cost / state.cost, trial, max(damping / 10, 1e-10)
            if gain < options.tolerance:
                break
        return state


def _conjugate_gradients(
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
