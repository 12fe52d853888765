"""Bundle adjustment with control points.

A control point is triangulated from its marks, so it is a function of the cameras. Its miss is taken after the
similarity that fits all points best, so the term leaves the gauge free:

    cost += noise^2 * |whitening (similarity(points) - surveyed)|^2

That adds a matrix of low rank to the reduced system, which Woodbury's identity solves with the factor that it has.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy

from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.alignment import Similarity
from gasfm_cli.geometry.camera.intrinsics import Observations
from gasfm_cli.optim.bundle import kernels
from gasfm_cli.optim.bundle.layout import Layout
from gasfm_cli.optim.bundle.solver import Bundle, BundleOptions, Estimate, Reduced
from gasfm_cli.optim.linear.block_sparse import Inverse, solve_columns
from gasfm_cli.optim.linear.skyline import BLOCK
from gasfm_cli.optim.residuals import HUBER, Loss
from gasfm_cli.optim.schur import Jacobians
from gasfm_cli.scene import Poses

SQUARES = Loss(HUBER, 1e3)
SIMILARITY_STEPS = 3


def intersect(marks: Observations, cameras: np.ndarray) -> np.ndarray:
    """(num_tracks, 4) the points nearest to their rays."""
    poses = Poses.from_matrices(cameras[marks.view])
    directions = np.einsum("nab,na->nb", poses.rotations, marks.rays)
    across = np.eye(3) * (1 + 1e-12) - directions[:, :, None] * directions[:, None]
    matrix = np.add.reduceat(across, marks.track_start[:-1])
    rhs = np.add.reduceat(across @ poses.centres[:, :, None], marks.track_start[:-1])
    return np.column_stack([np.linalg.solve(matrix, rhs)[:, :, 0], np.ones(marks.num_tracks)])


def _rows(marks: Observations, state: Estimate, points: np.ndarray) -> Jacobians:
    num_rows = 2 * marks.num_obs
    rows = Jacobians(np.zeros(num_rows), np.zeros((num_rows, 3)), np.zeros((num_rows, kernels.NUM_COLUMNS)), 2)
    weights = np.ones(marks.num_tracks)
    problem = kernels.PixelProblem(marks.track_start, marks.track, marks.view, marks.xy, weights, SQUARES)
    rigs = state.intrinsics.rig_layout
    sensor_from_rig = np.empty((0, 3, 4)) if rigs is None else rigs.sensor_from_rig[rigs.sensor]
    kernels.linearize(
        problem, state.views, points, sensor_from_rig, True, np.empty(marks.num_obs), 0, marks.num_obs, rows
    )
    return rows


@dataclass(frozen=True, eq=False)
class MarkedPoints:
    """Points with the least reprojection error in their marks."""

    marks: Observations
    points: np.ndarray  # (num_points, 3)
    covariance: np.ndarray  # (num_points, 3, 3) for marks with a noise of one pixel
    rows: Jacobians

    @classmethod
    def of(cls, marks: Observations, state: Estimate) -> MarkedPoints:
        points = intersect(marks.with_intrinsics(state.intrinsics), state.cameras)
        starts = 2 * marks.track_start[:-1]
        for _ in range(3):
            rows = _rows(marks, state, points)
            covariance = np.linalg.pinv(np.add.reduceat(rows.by_point[:, :, None] * rows.by_point[:, None], starts))
            gradient = np.add.reduceat(rows.by_point * rows.residual[:, None], starts)
            points[:, :3] -= np.einsum("pab,pb->pa", covariance, gradient)
        return cls(marks, points[:, :3], covariance, rows)

    def by_unknowns(self, layout: Layout) -> np.ndarray:
        """(num_points, 3, num_unknowns) how a step of the bundle moves the points."""
        jacobian = np.zeros((len(self.points), 3, BLOCK * layout.num_blocks))
        for obs, (view, point) in enumerate(zip(self.marks.view.tolist(), self.marks.track.tolist(), strict=True)):
            own = slice(2 * obs, 2 * obs + 2)
            by_camera = -self.covariance[point] @ self.rows.by_point[own].T @ self.rows.by_camera[own]
            for block, column in zip(layout.slots.block_of[view], layout.slots.first_column, strict=True):
                if block >= 0:
                    jacobian[point, :, BLOCK * block : BLOCK * (block + 1)] += by_camera[:, column : column + BLOCK]
        return jacobian


def by_similarity(points: np.ndarray, keep_scale: bool) -> np.ndarray:
    """(num_points, 3, 6 or 7) how points move with a shift, a turn and a growth about (0, 0, 0)."""
    shift = np.broadcast_to(np.eye(3), (len(points), 3, 3))
    turn = np.cross(np.eye(3), points[:, None]).swapaxes(1, 2)
    return np.concatenate([shift, turn] if keep_scale else [shift, turn, points[:, :, None]], axis=2)


@dataclass(frozen=True, eq=False)
class ControlTerm:
    marks: Observations
    surveyed: np.ndarray  # (num_points, 3); an unknown height is NaN
    whitening: np.ndarray  # (num_known, num_known) for the coordinates that are known
    similarity: Similarity  # from the model to the survey, roughly
    keep_scale: bool

    def placed(self, points: np.ndarray) -> tuple[Similarity, np.ndarray, np.ndarray]:
        """The best similarity, the whitened misses after it, and the whitened directions that it can absorb."""
        known = np.isfinite(self.surveyed)
        similarity = self.similarity
        for steps_left in reversed(range(SIMILARITY_STEPS + 1)):
            moved = similarity.of_points(points)
            middle = moved.mean(axis=0)
            misses = self.whitening @ (moved - self.surveyed)[known]
            gauge = self.whitening @ by_similarity(moved - middle, self.keep_scale)[known]
            if steps_left:
                step = -np.linalg.lstsq(gauge, misses, rcond=1e-6)[0]
                turn, growth = so3.exp(step[3:6]), 1.0 if self.keep_scale else float(np.exp(step[6].clip(-1, 1)))
                shift = growth * turn @ (similarity.translation - middle) + middle + step[:3]
                similarity = Similarity(growth * similarity.scale, turn @ similarity.rotation, shift)
        return similarity, misses, gauge

    def linearized(self, state: Estimate, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
        """The whitened misses that no similarity removes, and their derivatives by the bundle's unknowns."""
        marked = MarkedPoints.of(self.marks, state)
        similarity, misses, gauge = self.placed(marked.points)
        jacobian = similarity.scale * similarity.rotation @ marked.by_unknowns(layout)
        shape = scipy.linalg.null_space(gauge.T).T
        return shape @ misses, shape @ self.whitening @ jacobian[np.isfinite(self.surveyed)]


class ControlledBundle(Bundle):
    def __init__(self, rays: Observations, track_weights: np.ndarray, term: ControlTerm) -> None:
        super().__init__(rays, track_weights)
        self.term = term

    def solve_points(self, state: Estimate, options: BundleOptions, before: Reduced | None = None) -> Estimate:
        state = super().solve_points(state, options, before)
        _, misses, _ = self.term.placed(MarkedPoints.of(self.term.marks, state).points)
        return replace(state, cost=state.cost + options.noise_px**2 * float(misses @ misses))

    def system(
        self, reduced: Reduced, state: Estimate, options: BundleOptions, damping: float
    ) -> tuple[Inverse | None, np.ndarray]:
        inverse, rhs = super().system(reduced, state, options, damping)
        if inverse is None:
            return None, rhs
        misses, jacobian = (options.noise_px * part for part in self.term.linearized(state, self.layout))
        solved = solve_columns(inverse, jacobian)
        capacitance = np.eye(len(misses)) + jacobian @ solved

        def updated(right: np.ndarray) -> np.ndarray:
            step = inverse(right)
            return step - solved @ np.linalg.solve(capacitance, jacobian @ step)

        return updated, rhs - jacobian.T @ misses

    def controlled_draws(
        self, draws: np.ndarray, inverse: Inverse, state: Estimate, options: BundleOptions, rng: np.random.Generator
    ) -> np.ndarray:
        """From draws (num_draws, num_unknowns) with the covariance `inverse`, that of the tracks, to the whole's.

        Each is corrected by the misses that it would cause, with the control points' own noise added.
        """
        jacobian = options.noise_px * self.term.linearized(state, self.layout)[1]
        solved = solve_columns(inverse, jacobian)
        misses = jacobian @ draws.T + rng.normal(size=(len(jacobian), len(draws)))
        return draws - (solved @ np.linalg.solve(np.eye(len(jacobian)) + jacobian @ solved, misses)).T
