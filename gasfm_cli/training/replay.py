"""Train the recurrent network on its own estimates of generated scenes.

A buffer holds scenes that are part of the way through their passes. A step draws some, runs one pass on each, learns
from that pass alone, and puts the new estimates back. So a step is cheap, and the network meets its own mistakes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn

from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.rotations import errors_deg
from gasfm_cli.network.batch import as_tensor
from gasfm_cli.network.recurrent.estimate import Estimate
from gasfm_cli.network.recurrent.loss import TrueScenes, pass_loss
from gasfm_cli.network.recurrent.passes import apply_step, inputs_of, run_passes
from gasfm_cli.network.recurrent.schedule import Pace, plan_passes, sample_tracks
from gasfm_cli.network.weights import Network
from gasfm_cli.scene import Poses
from gasfm_cli.training.augmentation import random_rotations, rotate_views
from gasfm_cli.training.config import TrainConfig
from gasfm_cli.training.generator import SceneOptions, generate_scene
from gasfm_cli.training.layouts import log_uniform
from gasfm_cli.training.objective import uses_bfloat16
from gasfm_cli.training.samples import TRAINING, VALIDATION

BUFFER_BATCHES = 8  # the buffer holds the scenes of this many batches
MAX_PASSES = 100  # of an episode
FIRST_MAX_VIEWS = 30  # at the start of a curriculum
COVISIBLE_PARTNERS = 5
REVERSAL_CHANCE = 0.01  # before a pass, so that the network still meets reversed estimates once it makes few itself
FIRST_REVERSED_PASS = 4


@dataclass(frozen=True, eq=False)
class Episode:
    """The passes over one scene."""

    estimate: Estimate
    poses: Poses
    ranges: np.ndarray  # (num_obs,) of the true points from the true cameras

    @property
    def is_over(self) -> bool:
        estimate = self.estimate
        return estimate.is_finished or estimate.passes >= MAX_PASSES or not np.isfinite(estimate.points).all()


def new_episode(rng: Generator, config: TrainConfig, max_views: int, augment: bool) -> Episode:
    """Small scenes are likelier: they cost less, and most of what there is to learn is local."""
    num_views = round(config.min_views * (max_views / config.min_views) ** (rng.random() ** 3))
    scene = generate_scene(rng, SceneOptions(num_views=num_views, obs_per_view=120, hard_kinds=config.hard_kinds))
    obs = sample_tracks(scene.rays, round(log_uniform(rng, 12, 32)), rng)
    rays = scene.rays.compact(obs, np.arange(num_views))
    poses = scene.poses
    if augment and (config.roll_deg or config.tilt_deg):
        changes = random_rotations(rng, num_views, config.roll_deg, config.tilt_deg)
        rays = rotate_views(rays, changes)
        poses = Poses(changes @ poses.rotations, poses.centres)
    pace = Pace(
        first_views=int(rng.integers(3, 9)),
        first_passes=int(rng.integers(6, 14)),
        passes_per_group=int(rng.integers(2, 5)),
        last_passes=int(rng.integers(4, 16)),
    )
    schedule = plan_passes(rays, int(rng.integers(num_views)), pace)
    ranges = np.linalg.norm(scene.points[scene.rays.track[obs]] - poses.centres[rays.view], axis=1)
    return Episode(Estimate.start(rays, schedule, config.network), poses, ranges)


def _partners(rays: Rays, rng: Generator) -> np.ndarray:
    """For each view, other views of some of its tracks, and one view from anywhere."""
    start, order = rays.by_view
    draws = rng.random((2, rays.num_views, COVISIBLE_PARTNERS))
    places = start[:-1, None] + (draws[0] * np.diff(start)[:, None]).astype(int)
    obs = order[places.clip(max=rays.num_obs - 1)]
    first = rays.track_start[rays.track[obs]]
    lengths = rays.track_start[rays.track[obs] + 1] - first
    other = first + (obs - first + 1 + (draws[1] * (lengths - 1)).astype(int)) % lengths
    return np.column_stack([rays.view[other], rng.permutation(rays.num_views)])


def truth_of(episodes: Sequence[Episode], rng: Generator, device: torch.device) -> TrueScenes:
    parts = [episode.estimate.entered for episode in episodes]
    first_views = np.cumsum([0] + [len(part.views) for part in parts])
    partners = [_partners(part.rays, rng) + first for part, first in zip(parts, first_views, strict=False)]
    return TrueScenes(
        as_tensor([e.poses.rotations[e.estimate.entered.views] for e in episodes], device),
        as_tensor([e.poses.centres[e.estimate.entered.views] for e in episodes], device),
        as_tensor([e.ranges[e.estimate.entered.obs, None] for e in episodes], device),
        torch.from_numpy(np.concatenate(partners)).to(device),
    )


class PassObjective(nn.Module):
    """Advances the estimates by one pass, and gives its mean loss."""

    def __init__(self, network: Network, config: TrainConfig, device: torch.device) -> None:
        super().__init__()
        self.network = network
        self.device = device
        self.mixed = uses_bfloat16(config, device)

    def forward(self, estimates: Sequence[Estimate], truth: TrueScenes) -> Tensor:
        inputs = inputs_of(estimates, self.device)
        with torch.autocast(self.device.type, torch.bfloat16, enabled=self.mixed):
            step = self.network(inputs)
        apply_step(estimates, step)
        return inputs.current.graph.view_to_scene.mean(pass_loss(step, inputs, truth)).mean()


@dataclass
class ReplayFeed:
    """As `SampleFeed`. Checkpoints do not hold the buffer, so a resumed run fills a new one."""

    network: Network
    config: TrainConfig
    device: torch.device

    def __post_init__(self) -> None:
        self._buffer: list[Episode] = []

    @cached_property
    def objective(self) -> PassObjective:
        return PassObjective(self.network, self.config, self.device)

    def _max_views(self, step: int) -> int:
        config = self.config
        first = np.clip(FIRST_MAX_VIEWS, config.min_views, config.max_views)
        return round(first + (config.max_views - first) * min(1.0, (step + 1) / (config.curriculum_steps + 1)))

    def batch(self, first: int, count: int) -> tuple[list[Estimate], TrueScenes]:
        rng = np.random.default_rng([self.config.seed, TRAINING, first])
        max_views = self._max_views(first // self.config.batch_size)
        self._buffer = [episode for episode in self._buffer if not episode.is_over]
        while len(self._buffer) < BUFFER_BATCHES * count:
            self._buffer.append(new_episode(rng, self.config, max_views, augment=True))
        episodes = [self._buffer[i] for i in rng.choice(len(self._buffer), count, replace=False)]
        for episode in episodes:
            if episode.estimate.passes >= FIRST_REVERSED_PASS and rng.random() < REVERSAL_CHANCE:
                episode.estimate.reverse_depth()
        return [episode.estimate for episode in episodes], truth_of(episodes, rng, self.device)

    def validation_error(self, network: Network) -> float:
        """The mean rotation error in degrees after all passes from one start, on scenes that every run shares."""
        episodes = [
            new_episode(np.random.default_rng([VALIDATION, i]), self.config, self.config.max_views, augment=False)
            for i in range(self.config.validation_samples)
        ]
        run_passes(network, [episode.estimate for episode in episodes], self.device)
        if not all(np.isfinite(episode.estimate.rotations).all() for episode in episodes):
            return np.inf
        return float(np.mean([errors_deg(e.estimate.rotations, e.poses.rotations).mean() for e in episodes]))
