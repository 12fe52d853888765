"""The ray solver: Levenberg-Marquardt on the cameras alone.

    minimise  sum over observations of  loss(|r(P_i X_j, b_ij)|^2)

The points are eliminated (`schur.py`) and solved again after every step. `residuals.py` has r.
The reduced system is factorised where that is cheap, else solved by conjugate gradients.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial, reduce
from typing import Literal

import numpy as np

from gasfm_cli.geometry.rays import Rays, over_tracks
from gasfm_cli.optim.levenberg_marquardt import Proposal, Stepper, conjugate_gradients, descend
from gasfm_cli.optim.residuals import EUCLIDEAN, HUBER, PROJECTIVE, RAY
from gasfm_cli.optim.schur import couple_views, eliminate_points, move_cameras, solve_points
from gasfm_cli.optim.skyline import Envelope, factorize, substitute

MAX_FACTOR_COST_PER_OBS = 20_000  # about what the conjugate gradients would cost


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
            return substitute(factor, envelope.first, envelope.origin, rhs, False)
        block = len(self.model)
        blocks = damped.reshape(-1, block, block)
        blocks = blocks + np.tril(blocks, -1).transpose(0, 2, 1)

        def multiply(x: np.ndarray) -> np.ndarray:
            coupled = over_tracks(self.rays, lambda *span: couple_views(self.model, self.data, self.kept, x, *span))
            return np.einsum("vab,vb->va", blocks, x.reshape(-1, block)).ravel() - reduce(np.add, coupled)

        return conjugate_gradients(
            multiply, lambda r: substitute(factor, envelope.first, envelope.origin, r, False), rhs
        )

    def solve(self, start: Solution, options: SolverOptions) -> Solution:
        point_iterations = 0 if options.fixed == "points" else 2

        def linearize(state: Solution) -> Stepper[Solution]:
            matrix, rhs, scale = self.reduce(state, options)

            def take(step: np.ndarray) -> Solution:
                cameras = move_cameras(state.cameras, step, self.envelope.rank)
                return self.solve_points(cameras, state.points, options, point_iterations)

            def step_for(damping: float) -> Proposal[Solution] | None:
                weights = damping * scale + 1e-12
                if options.fixed == "rotations":
                    weights.reshape(-1, 6)[:, :3] = 1e30
                step = self.step(matrix, rhs, weights)
                return None if step is None else (np.einsum("i,i", step, rhs), partial(take, step))

            return step_for

        return descend(self.solve_points(start.cameras, start.points, options, point_iterations), linearize, options)
