"""What the pipeline asks of a network. Free of torch."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.solver import Solution
from gasfm_cli.network.config import NetworkConfig
from gasfm_cli.network.features import Features, features_of

OnStep = Callable[[float], None]  # called with the step's loss
MAX_OBS_PER_PASS = 16_000  # of several scenes: bounds memory, and keeps the features in cache


def _batches(scenes: Sequence[Rays]) -> Iterator[Sequence[Rays]]:
    first, filled = 0, 0
    for i, rays in enumerate(scenes):
        filled += rays.num_obs
        if filled >= MAX_OBS_PER_PASS or i + 1 == len(scenes):
            yield scenes[first : i + 1]
            first, filled = i + 1, 0


class Predictor(ABC):
    config: NetworkConfig

    @abstractmethod
    def forward(self, scenes: Sequence[Features]) -> tuple[np.ndarray, np.ndarray]:
        """The cameras (num_views, 3, 4) and points (num_tracks, 3) of all scenes, end to end."""

    def optimized(
        self, scenes: Sequence[Rays], steps: int, rate_at: Callable[[int], float], on_step: OnStep
    ) -> Predictor:
        """A copy after optimisation on `scenes`."""
        raise TypeError(f"{type(self).__name__} cannot be optimised")

    def predict(self, scenes: Sequence[Rays]) -> list[Solution]:
        solutions = []
        for batch in _batches(scenes):
            cameras, points = (
                np.nan_to_num(a.astype(np.float64)) for a in self.forward([features_of(r, self.config) for r in batch])
            )
            if not self.config.projective:
                cameras[:, :, :3] = so3.nearest(cameras[:, :, :3])  # to double precision
            per_scene = np.split(cameras, np.cumsum([rays.num_views for rays in batch])[:-1])
            homogeneous = np.split(
                np.column_stack([points, np.ones(len(points))]), np.cumsum([r.num_tracks for r in batch])[:-1]
            )
            solutions += map(Solution, per_scene, homogeneous)
        return solutions
