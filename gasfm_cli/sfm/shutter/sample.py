"""A few long tracks per view, on which cameras are adjusted with and without a rolling shutter."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from gasfm_cli.geometry.camera.intrinsics import Intrinsics, Observations
from gasfm_cli.geometry.view_graph.covisibility import skeleton
from gasfm_cli.optim.bundle.rolling_shutter import GLOBAL, RollingBundle, RollingEstimate, Shutters
from gasfm_cli.optim.bundle.solver import Bundle, BundleOptions, Estimate
from gasfm_cli.scene import Poses
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.shutter.velocity import velocities

FIRST_SHAKE_SIGMA = np.radians(0.3)  # a hand that turns by 10 degrees a second, over a readout of 30 ms
NO_SHAKE_SIGMA = 1e-6


@dataclass(frozen=True, eq=False)
class Sample:
    rays: Observations
    tracks: np.ndarray  # their indices in the model
    track_weights: np.ndarray
    names: tuple[str, ...]
    options: BundleOptions

    @classmethod
    def of(cls, model: Model, views: np.ndarray, per_view: int) -> Sample:
        """Of the rising `views` of a refined model, which are numbered anew."""
        problem = model.problem
        rays = problem.observations
        keep = rays.shared(np.isin(rays.view, views))
        keep[keep] = skeleton(rays.select(keep), per_view)
        obs = np.flatnonzero(keep)
        tracks = np.unique(rays.track[obs])
        return cls(
            rays.subset(obs, views),
            problem.tracks[tracks],
            problem.track_weights[tracks],
            tuple(model.tracks.names[view_idx] for view_idx in views.tolist()),
            replace(problem.options, max_iterations=10, tolerance=1e-3),
        )

    @property
    def is_seen(self) -> np.ndarray:  # (num_views,) bool
        return np.diff(self.rays.by_view[0]) > 0

    def per_camera_rms(self, values: np.ndarray) -> np.ndarray:
        """(num_cameras,) of `values` (num_views, n), over the views that have observations."""
        intrinsics = self.rays.intrinsics
        cameras = intrinsics.of_view[self.is_seen]
        squares = np.bincount(cameras, np.square(values[self.is_seen]).mean(axis=1), len(intrinsics.kind))
        return np.sqrt(squares / np.maximum(np.bincount(cameras, minlength=len(squares)), 1))

    def adjust(self, start: Estimate, intrinsics: Intrinsics) -> Estimate:
        """With other intrinsics, or other terms free. A rolling shutter in `start` is adjusted too."""
        rays = self.rays.with_intrinsics(intrinsics)
        start = replace(start, intrinsics=intrinsics)
        if not isinstance(start, RollingEstimate):
            return Bundle(rays, self.track_weights).solve(start, self.options)
        is_rolling = start.shutters.axis != GLOBAL
        return RollingBundle(rays, self.track_weights, is_rolling).solve(start, self.options)

    def _with_shutters(self, start: Estimate, shutters: Shutters) -> RollingEstimate:
        """Adjusted, with the velocities and the rows' times that `start` gives."""
        intrinsics = start.intrinsics
        moving = velocities(Poses.from_matrices(start.cameras), self.names, intrinsics.of_view, len(intrinsics.kind))
        rolling = RollingEstimate(
            start.cameras,
            start.points,
            intrinsics,
            shutters=replace(shutters, velocity=moving.per_interval),
            row_times=shutters.row_times(intrinsics, self.rays.view, self.rays.xy + start.residuals(self.rays)),
        )
        return cast(RollingEstimate, self.adjust(rolling, intrinsics))

    def adjust_rolling(
        self, start: Estimate, axis: np.ndarray, shake_sigma: float = FIRST_SHAKE_SIGMA
    ) -> RollingEstimate:
        """With a rolling shutter along each camera's `axis`, from a global one."""
        shutters = Shutters(
            axis,
            readout=np.zeros(len(axis)),
            velocity=np.zeros((self.rays.num_views, 6)),
            shake=np.zeros((self.rays.num_views, 3)),
            shake_sigma=np.full(len(axis), shake_sigma),
        )
        return self._with_shutters(start, shutters)

    def adjust_again(self, start: RollingEstimate) -> RollingEstimate:
        """With fresh velocities, and a prior on the shake that narrows to what the shake has turned out to be."""
        shake_sigma = self.per_camera_rms(start.shutters.shake).clip(NO_SHAKE_SIGMA, FIRST_SHAKE_SIGMA)
        return self._with_shutters(start, replace(start.shutters, shake_sigma=shake_sigma))

    def variance(self, estimate: Estimate) -> float:
        """The cost per degree of freedom, which further unknowns do not lower by chance."""
        cameras = estimate.intrinsics.of_view[self.is_seen]
        unknowns = 6 * len(cameras) + np.count_nonzero(estimate.intrinsics.offset_sigma[cameras])
        if isinstance(estimate, RollingEstimate):
            unknowns += 3 * np.count_nonzero(estimate.shutters.shake_sigma[cameras] > NO_SHAKE_SIGMA)
        redundancy = self.track_weights @ (2 * np.diff(self.rays.track_start) - 3)
        return (estimate.cost + 1e-12) / max(redundancy - unknowns, 1)

    def gain(self, before: Estimate, after: Estimate) -> float:
        """The share of the cost that `after` has removed beyond chance."""
        return 1 - self.variance(after) / self.variance(before)
