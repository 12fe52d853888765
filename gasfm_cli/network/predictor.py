"""What the pipeline asks of a network. Free of torch."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.compiled import on_all_cores
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.solver import Solution
from gasfm_cli.network.config import NetworkConfig
from gasfm_cli.network.features import Features, features_of

OnStep = Callable[[float], None]  # called with the step's loss
MAX_OBS_PER_PASS = 4_000  # of several scenes: bounds memory, and keeps the features in cache


def _batches(scenes: Sequence[Rays]) -> Iterator[Sequence[Rays]]:
    first, filled = 0, 0
    for i, rays in enumerate(scenes):
        filled += rays.num_obs
        if filled >= MAX_OBS_PER_PASS or i + 1 == len(scenes):
            yield scenes[first : i + 1]
            first, filled = i + 1, 0


class Predictor(ABC):
    config: NetworkConfig
    parallel = False  # whether passes should run side by side, because each uses one core

    @abstractmethod
    def forward(self, scenes: Sequence[Features]) -> tuple[np.ndarray, np.ndarray]:
        """The cameras (num_views, 3, 4) and points (num_tracks, 3) of all scenes, end to end."""

    def optimized(
        self, scenes: Sequence[Rays], steps: int, rate_at: Callable[[int], float], on_step: OnStep
    ) -> Predictor:
        """A copy after optimisation on `scenes`."""
        raise TypeError(f"{type(self).__name__} cannot be optimised")

    def _predict_batch(self, batch: Sequence[Rays]) -> list[Solution]:
        outputs = self.forward([features_of(rays, self.config) for rays in batch])
        cameras, points = (np.nan_to_num(array.astype(np.float64)) for array in outputs)
        if not self.config.projective:
            cameras[:, :, :3] = so3.nearest(cameras[:, :, :3])  # to double precision
        points = np.column_stack([points, np.ones(len(points))])
        view_ends, point_ends = np.cumsum([(rays.num_views, rays.num_tracks) for rays in batch], axis=0)[:-1].T
        return list(map(Solution, np.split(cameras, view_ends), np.split(points, point_ends)))

    def predict(self, scenes: Sequence[Rays]) -> list[Solution]:
        batches = (on_all_cores if self.parallel else map)(self._predict_batch, _batches(scenes))
        return [solution for batch in batches for solution in batch]
