"""The interface between the pipeline and a network. It does not import torch."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.network.config import NetworkConfig
from gasfm_cli.network.features import Features, features_of
from gasfm_cli.optim.ray_solver import Solution
from gasfm_cli.runtime.compiled import on_all_cores
from gasfm_cli.scene import Finding

OnStep = Callable[[float], None]  # called with the step's loss
MAX_OBS_PER_PASS = 4_000  # of several scenes: bounds memory, and keeps the features in cache


class Outputs(NamedTuple):
    """The outputs for several scenes, concatenated. The last three are None if the network lacks their heads."""

    cameras: np.ndarray  # (num_views, 3, 4)
    points: np.ndarray  # (num_tracks, 3)
    log_focal: np.ndarray | None = None  # (num_views, 1)
    outlier_logits: np.ndarray | None = None  # (num_obs, 1)
    twin_logits: np.ndarray | None = None  # (num_scenes, 1)


@dataclass(frozen=True, eq=False)
class Predicted:
    """The prediction for one scene. Without their heads, `log_focal` and `outlier_scores` are 0, `twin_chance` 1."""

    solution: Solution
    log_focal: np.ndarray  # (num_views,) log(predicted focal length / the one that the rays were made with)
    outlier_scores: np.ndarray  # (num_obs,) the probability of a false match
    twin_chance: float  # the probability that the solution is depth-reversed, or too near to that to tell


def _probabilities(logits: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(0.5 * np.nan_to_num(logits[:, 0]))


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
    def forward(self, scenes: Sequence[Features]) -> Outputs:
        """One pass over all scenes."""

    def optimized(
        self, scenes: Sequence[Rays], steps: int, rate_at: Callable[[int], float], on_step: OnStep
    ) -> Predictor:
        """A copy after optimisation on `scenes`."""
        raise TypeError(f"{type(self).__name__} cannot be optimised")

    def findings(self) -> list[Finding]:
        """What users should know of the passes so far."""
        return []

    def _predict_batch(self, batch: Sequence[Rays]) -> list[Predicted]:
        outputs = self.forward([features_of(rays, self.config) for rays in batch])
        cameras, points = (np.nan_to_num(array.astype(np.float64)) for array in outputs[:2])
        if not self.config.projective:
            cameras[:, :, :3] = so3.nearest(cameras[:, :, :3])  # to double precision
        points = np.column_stack([points, np.ones(len(points))])
        view_ends, point_ends, obs_ends = np.cumsum([(r.num_views, r.num_tracks, r.num_obs) for r in batch], axis=0).T
        log_focal = np.zeros(len(cameras)) if outputs.log_focal is None else np.nan_to_num(outputs.log_focal[:, 0])
        scores = np.zeros(obs_ends[-1]) if outputs.outlier_logits is None else _probabilities(outputs.outlier_logits)
        twin_chances = np.ones(len(batch)) if outputs.twin_logits is None else _probabilities(outputs.twin_logits)
        solutions = map(Solution, np.split(cameras, view_ends[:-1]), np.split(points, point_ends[:-1]))
        per_view, per_obs = np.split(log_focal, view_ends[:-1]), np.split(scores, obs_ends[:-1])
        return list(map(Predicted, solutions, per_view, per_obs, twin_chances.tolist()))

    def predict(self, scenes: Sequence[Rays]) -> list[Predicted]:
        batches = (on_all_cores if self.parallel else map)(self._predict_batch, _batches(scenes))
        return [predicted for batch in batches for predicted in batch]
