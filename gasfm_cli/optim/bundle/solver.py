"""Bundle adjustment that calibrates.

    minimise  sum over tracks of  say * sum over observations of  loss(|lens(P X) - pixel|^2)
              + noise^2 * sum over free terms of  ((term - expected) / spread)^2
              + noise^2 * the anchors' cost

As in the ray solver, the points are eliminated, and solved again after every step.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from gasfm_cli.geometry.camera.intrinsics import Intrinsics, Observations
from gasfm_cli.geometry.camera.projection import FOCAL, K1, K2, PINHOLE
from gasfm_cli.geometry.rays import over_tracks
from gasfm_cli.geometry.rigid import compose, invert
from gasfm_cli.optim.bundle.blocks import Inverse, Pattern
from gasfm_cli.optim.bundle.kernels import Optics, eliminate_points, pixel_residuals, solve_points
from gasfm_cli.optim.bundle.layout import Layout
from gasfm_cli.optim.bundle.position_priors import PositionPriors
from gasfm_cli.optim.levenberg_marquardt import Proposal, Stepper, descend
from gasfm_cli.optim.residuals import HUBER
from gasfm_cli.optim.schur import move_cameras

FIXED = 1e30  # on the diagonal, this holds an unknown still
MAX_FOCAL_STEP = 0.25  # of its logarithm
MAX_CORRECTIONS = 3  # of the poses, after one step of the lenses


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
    def optics(self) -> Optics:
        return self.cameras, self.intrinsics.kind[self.intrinsics.of_view], self.intrinsics.table

    def residuals(self, rays: Observations) -> np.ndarray:
        """(num_obs, 2) projections less observations, in pixels."""
        return pixel_residuals(rays.view, rays.track, rays.xy, self.optics, self.points)


@dataclass(frozen=True, eq=False)
class Reduced:
    """The normal equations of the observations and the anchors, without the points."""

    matrix: np.ndarray  # (num_stored, 6, 6)
    rhs: np.ndarray  # (num_blocks, 6)
    scale: np.ndarray  # (num_blocks, 6) of each unknown's damping
    weights: np.ndarray  # (num_obs,) that the loss gave


class Bundle:
    """For one set of observations, and the lens terms that `rays.lenses` leaves free. What they do not see stays."""

    def __init__(
        self,
        rays: Observations,
        say: np.ndarray | None = None,  # (num_tracks,) each track's weight
        iterative: bool | None = None,
    ) -> None:
        self.rays = rays
        self.say = np.ones(rays.num_tracks) if say is None else say
        self.data = (rays.track_start, rays.view, rays.xy, self.say)
        self.layout = Layout.of(rays)
        self.slots = self.layout.slots(rays)
        self.pattern = Pattern.of(rays, self.slots[0], self.layout.num_blocks, iterative)

    def solve_points(self, state: Estimate, options: BundleOptions, before: Reduced | None = None) -> Estimate:
        """With the best points for its cameras and lenses, and its cost."""
        points, optics, loss = state.points.copy(), state.optics, (options.loss, float(options.scale_px))
        weights = np.empty(0) if before is None else before.weights
        costs = over_tracks(self.rays, lambda *span: solve_points(self.data, optics, points, loss, weights, *span))
        stiffness, strain = self._priors(state, options)
        anchoring = (
            options.noise_px**2 * options.position_priors.cost(state.cameras) if options.position_priors else 0.0
        )
        return replace(state, points=points, cost=sum(costs) + float((stiffness * strain**2).sum()) + anchoring)

    def reduce(self, state: Estimate, options: BundleOptions) -> Reduced:
        pattern, loss = self.pattern, (options.loss, float(options.scale_px))
        layout = (pattern.origin, pattern.place, len(pattern.rows))
        weights, rig_layout = np.empty(self.rays.num_obs), state.intrinsics.rig_layout
        placements = np.empty((0, 3, 4)) if rig_layout is None else rig_layout.sensor_from_rig[rig_layout.sensor]
        arguments = (self.data, state.optics, state.points, loss, self.slots, placements, layout, weights)
        max_parts = 1 + 2 * self.rays.num_obs // len(pattern.rows)  # each part has a matrix of its own
        parts = over_tracks(self.rays, lambda *span: eliminate_points(*arguments, *span), max_parts)
        matrix, rhs, scale = (reduce(np.add, arrays) for arrays in zip(*parts, strict=True))
        return self.with_anchors(Reduced(matrix, rhs, scale, weights), state, options)

    def with_anchors(self, reduced: Reduced, state: Estimate, options: BundleOptions) -> Reduced:
        if options.position_priors is None:
            return reduced
        matrix, rhs, rig_layout = reduced.matrix.copy(), reduced.rhs.copy(), state.intrinsics.rig_layout
        misses, jacobian = (options.noise_px * part for part in options.position_priors.linearized(state.cameras))
        jacobian = jacobian if rig_layout is None else jacobian @ rig_layout.adjoint
        np.add.at(matrix, self.layout.pose, jacobian.swapaxes(1, 2) @ jacobian)
        np.subtract.at(rhs, self.layout.pose, np.einsum("vka,vk->va", jacobian, misses))
        return replace(reduced, matrix=matrix, rhs=rhs)

    def _priors(self, state: Estimate, options: BundleOptions) -> tuple[np.ndarray, np.ndarray]:
        """Per unknown (num_blocks, 6): the prior's stiffness, and the distance from its mean."""
        intrinsics = state.intrinsics
        spread = np.full((self.layout.num_blocks + 1, 6), np.inf)  # the last row takes what has block -1
        strain = np.zeros_like(spread)
        spread[self.layout.lens] = intrinsics.prior_sigma.reshape(-1, 2, 6)
        strain[self.layout.lens] = (intrinsics.terms - intrinsics.prior_mean).reshape(-1, 2, 6)
        spread[self.layout.offset] = intrinsics.offset_sigma[intrinsics.of_view]
        strain[self.layout.offset] = intrinsics.offsets
        free = spread[:-1] > 0
        return np.where(free, (options.noise_px / np.where(free, spread[:-1], 1)) ** 2, FIXED), free * strain[:-1]

    def diagonal(self, reduced: Reduced, state: Estimate, options: BundleOptions, damping: float) -> np.ndarray:
        """What the priors and the damping add to the matrix."""
        return (self._priors(state, options)[0] + damping * reduced.scale + 1e-12).ravel()

    def system(
        self, reduced: Reduced, state: Estimate, options: BundleOptions, damping: float
    ) -> tuple[Inverse | None, np.ndarray]:
        """The damped system with the priors of `state`, which may fix more terms than this bundle frees."""
        stiffness, strain = self._priors(state, options)
        inverse = self.pattern.inverse(reduced.matrix, self.diagonal(reduced, state, options, damping))
        return inverse, (reduced.rhs - stiffness * strain).ravel()

    def moved(self, state: Estimate, step: np.ndarray) -> Estimate:
        """Poses and lenses after a step. The points stay."""
        blocks, intrinsics = np.vstack([step.reshape(-1, 6), np.zeros(6)]), state.intrinsics
        rig_layout = intrinsics.rig_layout
        if rig_layout is None:
            cameras = _stepped(state.cameras, blocks[self.layout.pose])
        else:
            frames = compose(invert(rig_layout.sensor_from_rig)[rig_layout.sensor], state.cameras)
            sensor_steps = np.zeros((len(rig_layout.is_free), 6))
            sensor_steps[rig_layout.sensor] = blocks[self.layout.sensor]
            sensors = _stepped(rig_layout.sensor_from_rig, sensor_steps)
            cameras = compose(sensors[rig_layout.sensor], _stepped(frames, blocks[self.layout.pose]))
            intrinsics = replace(intrinsics, rig_layout=replace(rig_layout, sensor_from_rig=sensors))
        if intrinsics.any_free:
            terms = intrinsics.terms + (intrinsics.prior_sigma > 0) * blocks[self.layout.lens].reshape(
                intrinsics.terms.shape
            )
            terms = _with_distortion_kept(intrinsics, terms)
            offsets = (
                intrinsics.offsets + (intrinsics.offset_sigma > 0)[intrinsics.of_view] * blocks[self.layout.offset]
            )
            intrinsics = replace(intrinsics, terms=terms, offsets=offsets)
        return Estimate(cameras, state.points, intrinsics)

    def view_steps(self, state: Estimate, step: np.ndarray) -> np.ndarray:
        """(num_views, 6) what a step does to each view's pose, to first order."""
        blocks, rig_layout = np.vstack([step.reshape(-1, 6), np.zeros(6)]), state.intrinsics.rig_layout
        own = blocks[self.layout.pose]
        return (
            own if rig_layout is None else np.einsum("vab,vb->va", rig_layout.adjoint, own) + blocks[self.layout.sensor]
        )

    def _focal_change(self, step: np.ndarray) -> float:
        """How far a step moves the logarithm of most views' focal lengths, at most."""
        focal = np.append(step[FOCAL::6], 0.0)
        changes = np.abs(focal[self.layout.lens[self.rays.intrinsics.of_view, 0]] + focal[self.layout.offset])
        return float(np.sort(changes)[len(changes) * 9 // 10])

    def _back_into_valley(self, trial: Estimate, cost_to_beat: float, options: BundleOptions) -> Estimate:
        """Where a lens's terms trade against the poses, the cost is a curved valley, which a straight step leaves.

        Damping would crawl along it. Instead, the poses are fitted to the lenses that the step has reached.
        """
        for _ in range(MAX_CORRECTIONS):
            held, reduced = replace(trial, intrinsics=trial.intrinsics.fixed()), self.reduce(trial, options)
            inverse, rhs = self.system(reduced, held, options, 1e-8)
            if inverse is None:
                break
            moved = self.moved(held, inverse(rhs))
            moved = replace(moved, intrinsics=replace(trial.intrinsics, rig_layout=moved.intrinsics.rig_layout))
            before, trial = trial, min(trial, self.solve_points(moved, options, reduced), key=lambda own: own.cost)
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
                step /= max(1, self._focal_change(step) / MAX_FOCAL_STEP)

                def take() -> Estimate:
                    trial = self.solve_points(self.moved(state, step), options, reduced)
                    falls_short = state.cost - trial.cost < options.tolerance * state.cost < promised
                    if falls_short and state.intrinsics.any_free:
                        return self._back_into_valley(trial, state.cost, options)
                    return trial

                return promised, take

            return step_for

        return descend(self.solve_points(start, options), linearize, options)


def _stepped(poses: np.ndarray, steps: np.ndarray) -> np.ndarray:
    return move_cameras(np.ascontiguousarray(poses), steps.ravel(), np.arange(len(poses)))


def _with_distortion_kept(before: Intrinsics, terms: np.ndarray) -> np.ndarray:
    """The same step to first order, along the curve on which a longer focal length keeps the distortion in pixels."""
    change, terms = terms[:, FOCAL] - before.terms[:, FOCAL], terms.copy()
    for term, power in ((K1, 2), (K2, 4)):
        curved = (terms[:, term] - power * change * before.terms[:, term]) * np.exp(power * change.clip(-1, 1))
        terms[:, term] = np.where((before.prior_sigma[:, term] > 0) & (before.kind == PINHOLE), curved, terms[:, term])
    return terms
