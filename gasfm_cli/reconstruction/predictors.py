"""Get the network that the options ask for. torch is imported only where it is needed."""

from __future__ import annotations

import importlib.metadata
import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from gasfm_cli.errors import InputError
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.network.config import COMPACT, NetworkConfig
from gasfm_cli.network.predictor import Predictor
from gasfm_cli.network.torch_free import TorchFreePredictor
from gasfm_cli.network.weights_header import read_config, shipped_weights
from gasfm_cli.reconstruction.options import Options
from gasfm_cli.reconstruction.stages import Stages

if TYPE_CHECKING:
    from gasfm_cli.network.inference import TorchPredictor

GPU_DEVICE_FILES = (
    "/dev/nvidiactl",
    "/proc/driver/nvidia",
    "/dev/dxg",
    "/dev/kfd",
    "/dev/nvgpu",
)  # NVIDIA, WSL, AMD, Jetson

FINE_TUNE_RATE = 1e-4  # the paper's


@dataclass(frozen=True)
class Recipe:
    """Of single-scene recovery. A budget of fewer steps runs through the same schedule faster."""

    network: NetworkConfig
    steps: int
    learning_rate: float

    def rate_at(self, progress: float) -> float:
        """The paper's schedule: of its 100,000 steps, 2,500 warm up, and every 35,000 bring a tenfold decay."""
        return self.learning_rate * min(progress / 0.025, 0.1 ** ((progress - 0.025) / 0.35))


SINGLE_SCENE = {
    "single-scene": Recipe(NetworkConfig(num_layers=9), 100_000, 1e-4),  # the paper's settings
    "single-scene-compact": Recipe(COMPACT, 300, 1e-3),
}


class WrongHeadError(InputError):
    """Euclidean weights for a projective run, or the other way round."""


def _torch_predictor(options: Options, projective: bool) -> TorchPredictor:
    import torch

    from gasfm_cli.network.device import pick_device
    from gasfm_cli.network.inference import TorchPredictor
    from gasfm_cli.network.weights import build_network, load_weights

    device = pick_device(options.device)
    if not options.from_scratch:
        return TorchPredictor(load_weights(options.weights or shipped_weights(projective)), device)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(options.seed)
        config = SINGLE_SCENE[options.strategy].network
        return TorchPredictor(
            build_network(replace(config, projective=True, aligned=False) if projective else config), device
        )


def _means_cpu(device: str) -> bool:
    """Whether the device is surely the CPU, judged without importing torch."""
    if device != "auto" or sys.platform == "darwin":
        return device == "cpu"
    if sys.platform == "linux" and not any(map(os.path.exists, GPU_DEVICE_FILES)):
        return True
    return importlib.metadata.version("torch").endswith("+cpu")


def shipped_predictor() -> Predictor:
    """The shipped Euclidean network on the CPU."""
    return TorchFreePredictor(shipped_weights(), read_config(shipped_weights()))


def load_predictor(options: Options) -> Predictor:
    """The windows strategy starts even a projective run from Euclidean poses."""
    projective = options.projective and options.strategy != "windows"
    if not (options.weights or projective or options.fine_tune or options.from_scratch) and _means_cpu(options.device):
        return shipped_predictor()
    predictor = _torch_predictor(options, projective)
    if predictor.config.projective != projective:
        remedy = (
            "Use them with --projective --strategy paper"
            if not projective
            else "Pass projective weights, or use --strategy windows"
        )
        raise WrongHeadError(
            f"{options.weights}: these weights are {'Euclidean' if projective else 'projective'}. {remedy}."
        )
    return predictor


def tuned(predictor: Predictor, scenes: Sequence[Rays], options: Options, stages: Stages) -> Predictor:
    """After the optimisation on this scene that the options ask for, if any."""
    recipe = SINGLE_SCENE.get(options.strategy)
    steps = options.fine_tune or (recipe.steps if recipe else 0)
    if not steps or not scenes:
        return predictor
    with stages("optimise network", steps):
        return predictor.optimized(
            scenes,
            steps,
            lambda step: recipe.rate_at((step + 1) / min(steps, recipe.steps)) if recipe else FINE_TUNE_RATE,
            lambda _: stages.advance(),
        )
