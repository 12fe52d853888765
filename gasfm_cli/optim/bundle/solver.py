"""Bundle adjustment that calibrates.

    minimise  sum over tracks of  weight * sum over observations of  loss(|projection(P X) - pixel|^2)
              + noise^2 * sum over free terms of  ((term - prior_mean) / prior_sigma)^2
              + noise^2 * the position priors' cost

As in the ray solver, the points are eliminated (`schur.py`), and solved again after every step.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gasfm_cli.geometry.camera.intrinsics import Intrinsics, Observations
from gasfm_cli.geometry.camera.terms import FOCAL
from gasfm_cli.geometry.rays import over_tracks
from gasfm_cli.geometry.rigid import compose, invert
from gasfm_cli.optim.bundle import kernels
from gasfm_cli.optim.bundle.layout import Layout
from gasfm_cli.optim.bundle.position_priors import PositionPriors
from gasfm_cli.optim.levenberg_marquardt import Proposal, Stepper, descend
from gasfm_cli.optim.linear.block_sparse import FACTOR_COST_PER_OBS, FIXED, Inverse, Pattern
from gasfm_cli.optim.linear.skyline import BLOCK
from gasfm_cli.optim.residuals import HUBER, Loss
from gasfm_cli.optim.schur import Linearize, SchurComplement
from gasfm_cli.optim.steps import move_cameras

OVERHEAD_OBS = 100_000  # as the ray solver's, but higher: the covariance and the drift need the whole factor
MAX_FOCAL_STEP = 0.25  # of its logarithm
MAX_CORRECTIONS = 3  # of the poses, after one step of the intrinsics


@dataclass(frozen=True)
class BundleOptions:
    loss: int = HUBER
    scale_px: float = 2.0  # of the loss
    noise_px: float = 1.0  # weighs the priors against the observations
    max_iterations: int = 10
    tolerance: float = 1e-3  # stop when a step gains less than this share of the cost
    damping: float = 1e-9  # at the start; more would hold a weakly determined focal length in place
    position_priors: PositionPriors | None = None


@dataclass(frozen=True, eq=False)
class Estimate:
    cameras: np.ndarray  # (num_views, 3, 4) cam_from_world
    points: np.ndarray  # (num_tracks, 4) ending in 1
    intrinsics: Intrinsics
    cost: float = np.inf

    @property
    def views(self) -> kernels.Views:
        return kernels.Views(self.cameras, self.intrinsics.kind[self.intrinsics.of_view], self.intrinsics.table)

    def residuals(self, rays: Observations) -> np.ndarray:
        """(num_obs, 2) projections less observations, in pixels."""
        return kernels.pixel_residuals(rays.view, rays.track, rays.xy, self.views, self.points)

    def pixels_in(self, view: int) -> np.ndarray:
        """(num_tracks, 2) where one view sees the points."""
        count = len(self.points)
        origins = np.zeros((count, 2))
        return kernels.pixel_residuals(np.full(count, view), np.arange(count), origins, self.views, self.points)


@dataclass(frozen=True, eq=False)
class Reduced:
    """The normal equations of the observations and the position priors, without the points."""

    matrix: np.ndarray  # (num_stored, 6, 6)
    rhs: np.ndarray  # (num_blocks, 6)
    scale: np.ndarray  # (num_blocks, 6) of each unknown's damping
    weights: np.ndarray  # (num_obs,) that the loss gave


class TermPriors(NamedTuple):
    """Per unknown (num_unknowns,)."""

    weight: np.ndarray  # (noise / sigma)^2; 0 for a pose, and FIXED for a fixed term
    deviation: np.ndarray  # from the prior's mean


class Bundle:
    """For one set of observations, and the terms that `rays.intrinsics` leaves free. What they do not see stays."""

    def __init__(
        self,
        rays: Observations,
        track_weights: np.ndarray | None = None,  # (num_tracks,)
        iterative: bool | None = None,  # whether to use conjugate gradients; by default, where they are cheaper
        further_owners: np.ndarray | None = None,  # of a subclass's unknowns, as `Layout.of` takes them
    ) -> None:
        self.rays = rays
        self.track_weights = np.ones(rays.num_tracks) if track_weights is None else track_weights
        self.layout = Layout.of(rays, np.empty((rays.num_views, 0), int) if further_owners is None else further_owners)
        slots = self.layout.slots
        self.pattern = Pattern.of(rays, slots.block_of, FACTOR_COST_PER_OBS * (rays.num_obs + OVERHEAD_OBS), iterative)
        num_columns = kernels.NUM_COLUMNS + BLOCK * self.layout.further.shape[1]
        self.complement = SchurComplement(rays, slots, self.pattern, num_columns)

    def _problem(self, state: Estimate, options: BundleOptions) -> kernels.PixelProblem:
        rays, loss = self.rays, Loss(options.loss, float(options.scale_px))
        return kernels.PixelProblem(rays.track_start, rays.track, rays.view, rays.xy, self.track_weights, loss)

    def solve_points(self, state: Estimate, options: BundleOptions, before: Reduced | None = None) -> Estimate:
        """With the best points for its poses and intrinsics, and its cost."""
        points = state.points.copy()
        weights = np.empty(0) if before is None else before.weights
        solve_tracks = partial(kernels.solve_points, self._problem(state, options), state.views, points, weights)
        priors = self._term_priors(state, options)
        cost = sum(over_tracks(self.rays, solve_tracks)) + float((priors.weight * priors.deviation**2).sum())
        if options.position_priors:
            cost += options.noise_px**2 * options.position_priors.cost(state.cameras)
        return replace(state, points=points, cost=cost)

    def _linearize(self, state: Estimate, options: BundleOptions, weights: np.ndarray) -> Linearize:
        rigs = state.intrinsics.rig_layout
        sensor_from_rig = np.empty((0, 3, 4)) if rigs is None else rigs.sensor_from_rig[rigs.sensor]
        with_terms = self.rays.intrinsics.any_free
        problem = self._problem(state, options)
        return partial(kernels.linearize, problem, state.views, state.points, sensor_from_rig, with_terms, weights)

    def reduce(self, state: Estimate, options: BundleOptions) -> Reduced:
        weights = np.empty(self.rays.num_obs)
        linearize = self._linearize(state, options, weights)
        return self.with_position_priors(Reduced(*self.complement.reduce(linearize), weights), state, options)

    def with_position_priors(self, reduced: Reduced, state: Estimate, options: BundleOptions) -> Reduced:
        if options.position_priors is None:
            return reduced
        matrix, rhs = reduced.matrix.copy(), reduced.rhs.copy()
        rig_layout = state.intrinsics.rig_layout
        misses, jacobian = (options.noise_px * part for part in options.position_priors.linearized(state.cameras))
        jacobian = jacobian if rig_layout is None else jacobian @ rig_layout.adjoint
        np.add.at(matrix, self.layout.pose, jacobian.swapaxes(1, 2) @ jacobian)
        np.subtract.at(rhs, self.layout.pose, np.einsum("vka,vk->va", jacobian, misses))
        return replace(reduced, matrix=matrix, rhs=rhs)

    def _term_priors(self, state: Estimate, options: BundleOptions) -> TermPriors:
        intrinsics, layout = state.intrinsics, self.layout
        sigma = np.full(BLOCK * layout.num_blocks + 1, np.inf)  # the last entry takes what has index -1
        deviation = np.zeros_like(sigma)
        sigma[layout.terms] = intrinsics.prior_sigma
        deviation[layout.terms] = intrinsics.terms - intrinsics.prior_mean
        sigma[layout.offsets] = intrinsics.offset_sigma[intrinsics.of_view]
        deviation[layout.offsets] = intrinsics.offsets
        if (fixed := intrinsics.fixed_views) is not None:
            sigma[BLOCK * layout.pose[fixed, None] + np.arange(BLOCK)] = 0
            sigma[layout.offsets[fixed]] = 0
        free = sigma[:-1] > 0
        weight = np.where(free, (options.noise_px / np.where(free, sigma[:-1], 1)) ** 2, FIXED)
        return TermPriors(weight, free * deviation[:-1])

    def diagonal(self, reduced: Reduced, state: Estimate, options: BundleOptions, damping: float) -> np.ndarray:
        """What the priors and the damping add to the matrix."""
        return _diagonal(self._term_priors(state, options), reduced, damping)

    def system(
        self, reduced: Reduced, state: Estimate, options: BundleOptions, damping: float
    ) -> tuple[Inverse | None, np.ndarray]:
        """The damped system with the priors of `state`, which may fix more terms than this bundle frees."""
        priors = self._term_priors(state, options)
        inverse = self.pattern.inverse(reduced.matrix, _diagonal(priors, reduced, damping))
        return inverse, reduced.rhs.ravel() - priors.weight * priors.deviation

    def moved(self, state: Estimate, step: np.ndarray) -> Estimate:
        """Poses and intrinsics after a step. The points stay."""
        blocks = _as_blocks(step)
        intrinsics, rig_layout = state.intrinsics, state.intrinsics.rig_layout
        if rig_layout is None:
            cameras = _stepped(state.cameras, blocks[self.layout.pose])
        else:
            frames = compose(invert(rig_layout.sensor_from_rig)[rig_layout.sensor], state.cameras)
            sensor_steps = np.zeros((len(rig_layout.is_free), BLOCK))
            sensor_steps[rig_layout.sensor] = blocks[self.layout.sensor]
            sensors = _stepped(rig_layout.sensor_from_rig, sensor_steps)
            cameras = compose(sensors[rig_layout.sensor], _stepped(frames, blocks[self.layout.pose]))
            intrinsics = replace(intrinsics, rig_layout=replace(rig_layout, sensor_from_rig=sensors))
        if intrinsics.any_free:
            intrinsics = intrinsics.moved(blocks.take(self.layout.terms), blocks.take(self.layout.offsets))
        return replace(state, cameras=cameras, intrinsics=intrinsics, cost=np.inf)

    def view_steps(self, state: Estimate, step: np.ndarray) -> np.ndarray:
        """(num_views, 6) what a step does to each view's pose, to first order."""
        blocks = _as_blocks(step)
        rig_layout = state.intrinsics.rig_layout
        if rig_layout is None:
            return blocks[self.layout.pose]
        return np.einsum("vab,vb->va", rig_layout.adjoint, blocks[self.layout.pose]) + blocks[self.layout.sensor]

    def _focal_change(self, step: np.ndarray) -> float:
        """How far a step moves the logarithm of most views' focal lengths, at most."""
        blocks = _as_blocks(step)
        shared = blocks.take(self.layout.terms[self.rays.intrinsics.of_view, FOCAL])
        changes = np.abs(shared + blocks.take(self.layout.offsets[:, FOCAL]))
        return float(np.sort(changes)[len(changes) * 9 // 10])

    def _back_into_valley(self, trial: Estimate, cost_to_beat: float, options: BundleOptions) -> Estimate:
        """Where a camera's terms trade against the poses, the cost is a curved valley, which a straight step leaves.

        Damping would crawl along it. Instead, the poses are fitted to the intrinsics that the step has reached.
        """
        for _ in range(MAX_CORRECTIONS):
            held = replace(trial, intrinsics=trial.intrinsics.fixed())
            reduced = self.reduce(trial, options)
            inverse, rhs = self.system(reduced, held, options, 1e-8)
            if inverse is None:
                break
            moved = self.moved(held, inverse(rhs))
            moved = replace(moved, intrinsics=replace(trial.intrinsics, rig_layout=moved.intrinsics.rig_layout))
            before = trial
            trial = min(trial, self.solve_points(moved, options, reduced), key=lambda own: own.cost)
            if not 0 < trial.cost - cost_to_beat < (before.cost - cost_to_beat) / 2:
                break
        return trial

    def solve(self, start: Estimate, options: BundleOptions) -> Estimate:
        def linearize(state: Estimate) -> Stepper[Estimate]:
            reduced = self.reduce(state, options)

            def step_for(damping: float) -> Proposal[Estimate] | None:
                inverse, rhs = self.system(reduced, state, options, damping)
                if inverse is None:
                    return None
                step = inverse(rhs)
                promised = float(np.einsum("i,i", step, rhs))

                def take(stretch: float) -> Estimate:
                    limited = step / max(1 / stretch, self._focal_change(step) / MAX_FOCAL_STEP)
                    trial = self.solve_points(self.moved(state, limited), options, reduced)
                    falls_short = state.cost - trial.cost < options.tolerance * state.cost < promised
                    if falls_short and state.intrinsics.any_free:
                        return self._back_into_valley(trial, state.cost, options)
                    return trial

                return promised, take

            return step_for

        return descend(self.solve_points(start, options), linearize, options)


def _diagonal(priors: TermPriors, reduced: Reduced, damping: float) -> np.ndarray:
    return priors.weight + damping * reduced.scale.ravel() + 1e-12


def _stepped(poses: np.ndarray, steps: np.ndarray) -> np.ndarray:
    return move_cameras(np.ascontiguousarray(poses), steps.ravel(), np.arange(len(poses)))


def _as_blocks(step: np.ndarray) -> np.ndarray:
    """(num_blocks + 1, 6). The last row is 0, for the blocks and the unknowns whose index is -1."""
    return np.concatenate([step, np.zeros(BLOCK)], axis=None).reshape(-1, BLOCK)
