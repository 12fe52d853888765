"""A network and its loss as one module, which maps a batch of samples to their mean loss."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from gasfm_cli.network.batch import Batch, as_tensor, make_batch
from gasfm_cli.network.features import image_plane
from gasfm_cli.network.losses import (
    Truth,
    ranking_errors,
    reprojection_loss,
    rotation_errors,
    supervised_loss,
)
from gasfm_cli.network.weights import Network
from gasfm_cli.training.config import TrainConfig
from gasfm_cli.training.samples import Sample, TrainingScene, training_sample, validation_samples


class Targets(NamedTuple):
    truth: Truth
    image_points: Tensor  # per observation
    focal_px: Tensor  # per observation


def uses_bfloat16(config: TrainConfig, device: torch.device) -> bool:
    if config.precision == "auto":
        return device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)
    return config.precision == "bfloat16"


class Objective(nn.Module):
    def __init__(self, network: Network, config: TrainConfig, device: torch.device) -> None:
        super().__init__()
        self.network = network
        self.config = config
        self.device = device
        self.mixed = uses_bfloat16(config, device)

    def pack(self, samples: Sequence[Sample]) -> tuple[Batch, Targets]:
        truth = Truth(
            as_tensor([s.clean.rays for s in samples], self.device),
            as_tensor([s.log_ranges[:, None] for s in samples], self.device),
            as_tensor([s.is_outlier[:, None] for s in samples], self.device),
            as_tensor([s.rotations for s in samples], self.device),
            as_tensor([s.log_focal[:, None] for s in samples], self.device),
        )
        return make_batch([sample.features for sample in samples], self.device), Targets(
            truth,
            as_tensor([image_plane(s.clean.rays) for s in samples], self.device),
            as_tensor([s.clean.focal_px[s.clean.view, None] for s in samples], self.device),
        )

    def forward(self, batch: Batch, targets: Targets) -> Tensor:
        with torch.autocast(self.device.type, torch.bfloat16, enabled=self.mixed):
            prediction = self.network(batch)
        if self.config.loss == "supervised":
            return supervised_loss(prediction, batch, targets.truth).mean()
        return reprojection_loss(prediction, batch.graph, targets.image_points, self.config.normalize_gradients).mean()

    @torch.no_grad()
    def validation_error(self, samples: Sequence[Sample]) -> float:
        """The mean rotation error in degrees under the supervised loss, else the reprojection error in pixels."""
        errors = []
        size = 64 if self.config.sampling == "windows" else self.config.batch_size
        for first in range(0, len(samples), size):
            batch, targets = self.pack(samples[first : first + size])
            prediction, graph = self.network(batch), batch.graph
            if self.config.loss == "supervised":
                error = rotation_errors(prediction.cameras[..., :3], targets.truth.rotations, graph).rad2deg()
            else:
                distances = ranking_errors(prediction, graph, targets.image_points)
                error = graph.obs_to_scene.mean(distances * targets.focal_px)
            errors += error.flatten().tolist()
        return float(np.mean(errors))


@dataclass
class SampleFeed:
    """What the loop needs to train a network of one pass: its objective, its batches, and a validation error."""

    network: Network
    config: TrainConfig
    device: torch.device
    scenes: Sequence[TrainingScene]
    held_out: Sequence[TrainingScene]

    @cached_property
    def objective(self) -> Objective:
        return Objective(self.network, self.config, self.device)

    @cached_property
    def _validation(self) -> list[Sample]:
        return validation_samples(self.held_out, self.config)

    def batch(self, first: int, count: int) -> tuple[Batch, Targets]:
        """The arguments of `objective` for the samples from number `first` on."""
        return self.objective.pack([training_sample(self.scenes, self.config, first + i) for i in range(count)])

    def validation_error(self, network: Network) -> float:
        return Objective(network, self.config, self.device).validation_error(self._validation)
