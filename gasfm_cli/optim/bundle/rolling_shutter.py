"""Bundle adjustment of cameras that read their rows one after another.

A row has a time t, from -1/2 at the image's top or left edge to 1/2 at the opposite one. The pose is that of t = 0. At
time t, a point Y in the camera's frame lies at

    Y + t (w x Y + d)      with      (w, d) = readout * velocity + (shake, 0)

A view's velocity is given. Its shake and its camera's readout time are unknowns, each with a Gaussian prior around 0.
A camera's shake is held to a mean of 0: a turn that all views share is a shear or a stretch of the image, which trades
against the shape of the scene and soaks up errors of the lens.

(w, d) has the form of a pose's step, so its Jacobian is t times that of the pose, and the bundle's kernels serve.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from gasfm_cli.geometry.camera.intrinsics import Intrinsics, Observations
from gasfm_cli.optim.bundle import kernels
from gasfm_cli.optim.bundle.solver import Bundle, BundleOptions, Estimate, Reduced, TermPriors
from gasfm_cli.optim.linear.block_sparse import FIXED, Inverse, solve_columns
from gasfm_cli.optim.linear.skyline import BLOCK
from gasfm_cli.optim.schur import Jacobians, Linearize

GLOBAL = -1  # in place of an axis
ALONG_X, ALONG_Y = 0, 1  # the image's axis on which time passes: x where the image was turned by a quarter
SHAKE_COLUMN = kernels.NUM_COLUMNS
READOUT_COLUMN = SHAKE_COLUMN + BLOCK
READOUT_SIGMA = 1.0  # no readout takes longer than the time from one image to the next


@dataclass(frozen=True, eq=False)
class Shutters:
    axis: np.ndarray  # (num_cameras,) ALONG_X, ALONG_Y or GLOBAL
    readout: np.ndarray  # (num_cameras,) in the velocities' unit of time; negative if it runs against the axis
    velocity: np.ndarray  # (num_views, 6) the step of the pose per unit of time
    shake: np.ndarray  # (num_views, 3) the turn during the readout that the velocity does not explain, in radians
    shake_sigma: np.ndarray  # (num_cameras,)

    def motion(self, intrinsics: Intrinsics) -> np.ndarray:
        """(num_views, 6) w and d."""
        motion = self.readout[intrinsics.of_view, None] * self.velocity
        motion[:, :3] += self.shake
        return motion

    def row_times(self, intrinsics: Intrinsics, view: np.ndarray, xy: np.ndarray) -> np.ndarray:
        """(num_obs,) t; 0 for a global shutter."""
        camera_idx = intrinsics.of_view[view]
        axis = self.axis[camera_idx]
        share = xy[np.arange(len(xy)), axis] / intrinsics.size[camera_idx, axis]
        return np.where(axis == GLOBAL, 0.0, share.clip(0, 1) - 0.5)


def pixel_shifts(intrinsics: Intrinsics, view: np.ndarray, local: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """(num_obs, 2) how far the points `local` (num_obs, 3), in their cameras' frames, move by `steps` (num_obs, 6)."""
    at_origin = np.tile(np.eye(3, 4), (len(intrinsics.of_view), 1, 1))
    views = kernels.Views(at_origin, intrinsics.kind[intrinsics.of_view], intrinsics.table)
    each = np.arange(len(view))
    no_pixel = np.zeros((len(view), 2))
    moved = local + np.cross(steps[:, :3], local) + steps[:, 3:]
    before, after = (kernels.pixel_residuals(view, each, no_pixel, views, points) for points in (local, moved))
    is_seen = (before[:, 0] != kernels.UNSEEN_PX) & (after[:, 0] != kernels.UNSEEN_PX)
    return np.where(is_seen[:, None], after - before, 0.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class RollingEstimate(Estimate):
    shutters: Shutters
    # (num_obs,) t, from the projections. Times from the observed pixels would share their noise, and the solver could
    # then shrink that noise by squashing the scene.
    row_times: np.ndarray

    def shifts(self, rays: Observations) -> np.ndarray:
        """(num_obs, 2) how far the shutters move each projection."""
        local = np.einsum("nab,nb->na", self.cameras[rays.view], self.points[rays.track])
        steps = self.row_times[:, None] * self.shutters.motion(self.intrinsics)[rays.view]
        return pixel_shifts(self.intrinsics, rays.view, local, steps)

    def residuals(self, rays: Observations) -> np.ndarray:
        return super().residuals(rays) + self.shifts(rays)


class RollingBundle(Bundle):
    """Its states are RollingEstimates, with a rolling shutter in the cameras of the mask `is_rolling`."""

    def __init__(self, rays: Observations, track_weights: np.ndarray, is_rolling: np.ndarray) -> None:
        of_view = rays.intrinsics.of_view
        self.views = np.flatnonzero(is_rolling[of_view] & (np.diff(rays.by_view[0]) > 0))
        owners = np.full((rays.num_views, 2), -1)
        owners[self.views] = np.column_stack([self.views, of_view[self.views]])
        super().__init__(rays, track_weights, further_owners=owners)
        self.cameras, first_views = np.unique(of_view[self.views], return_index=True)
        self.shake_places = BLOCK * self.layout.further[self.views, :1] + np.arange(3)  # among the unknowns
        self.readout_places = BLOCK * self.layout.further[self.views[first_views], 1]

    def _problem(self, state: Estimate, options: BundleOptions) -> kernels.PixelProblem:
        shifts = cast(RollingEstimate, state).shifts(self.rays)
        return super()._problem(state, options)._replace(xy=self.rays.xy - shifts)

    def solve_points(self, state: Estimate, options: BundleOptions, before: Reduced | None = None) -> Estimate:
        """Twice, since the shifts follow the points a little."""
        return super().solve_points(super().solve_points(state, options, before), options)

    def _linearize(self, state: Estimate, options: BundleOptions, weights: np.ndarray) -> Linearize:
        of_global_shutter = super()._linearize(state, options, weights)
        state = cast(RollingEstimate, state)

        def linearize(begin: int, end: int, out: Jacobians) -> None:
            of_global_shutter(begin, end, out)
            rows = out.by_camera[: 2 * (end - begin)].reshape(end - begin, 2, out.by_camera.shape[1])
            by_pose = rows[:, :, kernels.POSE_COLUMN : kernels.POSE_COLUMN + BLOCK]
            by_motion = state.row_times[begin:end, None, None] * by_pose
            velocity = state.shutters.velocity[self.rays.view[begin:end]]
            rows[:, :, SHAKE_COLUMN:] = 0.0
            rows[:, :, SHAKE_COLUMN : SHAKE_COLUMN + 3] = by_motion[:, :, :3]
            rows[:, :, READOUT_COLUMN] = np.einsum("nka,na->nk", by_motion, velocity)

        return linearize

    def _term_priors(self, state: Estimate, options: BundleOptions) -> TermPriors:
        weight, deviation = super()._term_priors(state, options)
        shutters = cast(RollingEstimate, state).shutters
        weight.reshape(-1, BLOCK)[self.layout.further[self.views]] = FIXED  # the blocks' unused unknowns stay so
        shake_sigma = shutters.shake_sigma[state.intrinsics.of_view[self.views], None]
        weight[self.shake_places] = (options.noise_px / shake_sigma) ** 2
        deviation[self.shake_places] = shutters.shake[self.views]
        weight[self.readout_places] = (options.noise_px / READOUT_SIGMA) ** 2
        deviation[self.readout_places] = shutters.readout[self.cameras]
        return TermPriors(weight, deviation)

    def system(
        self, reduced: Reduced, state: Estimate, options: BundleOptions, damping: float
    ) -> tuple[Inverse | None, np.ndarray]:
        """Its steps keep the sum of each camera's shake, by Lagrange multipliers."""
        inverse, rhs = super().system(reduced, state, options, damping)
        if inverse is None:
            return None, rhs
        camera_rank = np.searchsorted(self.cameras, state.intrinsics.of_view[self.views])
        sums = np.zeros((3 * len(self.cameras), len(rhs)))
        sums[3 * camera_rank[:, None] + np.arange(3), self.shake_places] = 1.0
        responses = solve_columns(inverse, sums)

        def constrained(vector: np.ndarray) -> np.ndarray:
            step = inverse(vector)
            return step - responses @ np.linalg.solve(sums @ responses, sums @ step)

        return constrained, rhs

    def moved(self, state: Estimate, step: np.ndarray) -> Estimate:
        moved = cast(RollingEstimate, super().moved(state, step))
        shake = moved.shutters.shake.copy()
        shake[self.views] += step[self.shake_places]
        readout = moved.shutters.readout.copy()
        readout[self.cameras] += step[self.readout_places]
        return replace(moved, shutters=replace(moved.shutters, shake=shake, readout=readout))
