"""The ray solver: Levenberg-Marquardt on Euclidean cameras with fixed intrinsics, or on projective cameras.

    minimise  sum over observations of  loss(|r(P_i X_j, b_ij)|^2)

for cameras P, points X and observed rays b. `residuals.py` has r. The points are eliminated (`schur.py`), and solved
again after every step.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal

import numpy as np

from gasfm_cli.geometry.rays import Rays, over_tracks
from gasfm_cli.optim import ray_kernels
from gasfm_cli.optim.levenberg_marquardt import Proposal, Stepper, descend
from gasfm_cli.optim.linear.block_sparse import FACTOR_COST_PER_OBS, FIXED, Pattern, first_blocks
from gasfm_cli.optim.linear.ordering import view_ranks
from gasfm_cli.optim.linear.skyline import BLOCK, Envelope
from gasfm_cli.optim.residuals import HUBER, PLANE, RAY, Loss
from gasfm_cli.optim.schur import ReducedSystem, SchurComplement, Slots
from gasfm_cli.optim.steps import move_cameras

OVERHEAD_OBS = 5_000  # the conjugate gradients' fixed cost, as a number of observations


@dataclass(frozen=True)
class SolverOptions:
    residual: int = RAY  # PLANE makes the cameras projective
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

    def __init__(self, rays: Rays, iterative: bool | None = None) -> None:
        self.rays = rays
        self.iterative = iterative  # whether to use conjugate gradients; by default, where they are cheaper
        self._complements: dict[tuple[int, bool], SchurComplement] = {}

    @cached_property
    def rank(self) -> np.ndarray:
        """(num_views,) each view's place among the unknowns."""
        return view_ranks(self.rays)

    def complement(self, options: SolverOptions) -> SchurComplement:
        key = 2 if options.residual == PLANE else 1, options.fixed == "points"
        if key not in self._complements:
            self._complements[key] = self._new_complement(*key)
        return self._complements[key]

    def _new_complement(self, blocks_per_view: int, fixed_points: bool) -> SchurComplement:
        rays = self.rays
        within = np.arange(blocks_per_view)
        slots = Slots(blocks_per_view * self.rank[:, None] + within, BLOCK * within)
        implicit = self.iterative
        if implicit is None:
            first = first_blocks(rays.view, rays.track_start, slots.block_of, slots.block_of.size)
            max_factor_cost = FACTOR_COST_PER_OBS * (rays.num_obs + OVERHEAD_OBS) * blocks_per_view
            implicit = bool(Envelope.of(first).factor_cost > max_factor_cost)
        stored = rays
        if implicit or fixed_points:  # no views are coupled, as if each observation were a track of its own
            stored = replace(rays, track=np.arange(rays.num_obs), num_tracks=rays.num_obs)
        pattern = Pattern.of(stored, slots.block_of, max_factor_cost=np.inf, iterative=False)
        if fixed_points:
            return SchurComplement(stored, slots, pattern, BLOCK * blocks_per_view)
        return SchurComplement(rays, slots, pattern, BLOCK * blocks_per_view, implicit)

    def _problem(self, options: SolverOptions) -> ray_kernels.RayProblem:
        rays, loss = self.rays, Loss(options.loss, float(options.scale_px))
        return ray_kernels.RayProblem(
            rays.track_start, rays.track, rays.view, rays.rays, rays.focal_px, options.residual, loss
        )

    def solve_points(
        self, cameras: np.ndarray, points: np.ndarray, options: SolverOptions, iterations: int
    ) -> Solution:
        """The best points for fixed cameras, starting from `points`."""
        points = points.copy()
        solve_tracks = partial(ray_kernels.solve_points, self._problem(options), cameras, points, iterations)
        return Solution(cameras, points, sum(over_tracks(self.rays, solve_tracks)))

    def reduce(self, state: Solution, options: SolverOptions) -> ReducedSystem:
        fixed_points = options.fixed == "points"
        linearize = partial(ray_kernels.linearize, self._problem(options), state.cameras, state.points, fixed_points)
        return self.complement(options).reduce(linearize, ray_kernels.ROWS_PER_OBS[options.residual])

    def step(self, reduced: ReducedSystem, options: SolverOptions, damping: float) -> np.ndarray | None:
        """The damped step, with the views in the order of `rank`. None asks for more damping."""
        diagonal = damping * reduced.scale + 1e-12
        if options.fixed == "rotations":
            diagonal[:, :3] = FIXED
        return self.complement(options).solve(reduced, diagonal.ravel())

    def solve(self, start: Solution, options: SolverOptions) -> Solution:
        point_iterations = 0 if options.fixed == "points" else 2

        def linearize(state: Solution) -> Stepper[Solution]:
            reduced = self.reduce(state, options)

            def take(step: np.ndarray, stretch: float) -> Solution:
                cameras = move_cameras(state.cameras, stretch * step, self.rank)
                return self.solve_points(cameras, state.points, options, point_iterations)

            def step_for(damping: float) -> Proposal[Solution] | None:
                step = self.step(reduced, options, damping)
                return None if step is None else (np.einsum("i,i", step, reduced.rhs.ravel()), partial(take, step))

            return step_for

        return descend(self.solve_points(start.cameras, start.points, options, point_iterations), linearize, options)
