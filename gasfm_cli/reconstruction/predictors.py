"""Get the network that the options ask for. torch is imported only where it is needed."""

from __future__ import annotations

import importlib.metadata
import os
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from gasfm_cli.errors import InputError
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.network.config import NetworkConfig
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

# The paper's settings.
LEARNING_RATE = 1e-4
SINGLE_SCENE_NETWORK = NetworkConfig(num_layers=9)
SINGLE_SCENE_STEPS, SINGLE_SCENE_WARMUP, SINGLE_SCENE_DECAY = 100_000, 2_500, 35_000


class WrongHeadError(InputError):
    """Euclidean weights for a projective run, or the other way round."""


def _torch_predictor(options: Options, projective: bool) -> TorchPredictor:
    import torch

    from gasfm_cli.network.device import pick_device
    from gasfm_cli.network.inference import TorchPredictor
    from gasfm_cli.network.weights import build_network, load_weights

    device = pick_device(options.device)
    if options.strategy != "single-scene":
        return TorchPredictor(load_weights(options.weights or shipped_weights(projective)), device)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(options.seed)
        return TorchPredictor(build_network(replace(SINGLE_SCENE_NETWORK, projective=projective)), device)


def _means_cpu(device: str) -> bool:
    """Whether the device is surely the CPU, judged without importing torch."""
    if device != "auto" or sys.platform == "darwin":
        return device == "cpu"
    if sys.platform == "linux" and not any(map(os.path.exists, GPU_DEVICE_FILES)):
        return True
    return importlib.metadata.version("torch").endswith("+cpu")


def load_predictor(options: Options) -> Predictor:
    """The windows strategy starts even a projective run from Euclidean poses."""
    projective = options.projective and options.strategy != "windows"
    if not (options.weights or projective or options.fine_tune or options.strategy == "single-scene") and _means_cpu(
        options.device
    ):
        return TorchFreePredictor(shipped_weights(), read_config(shipped_weights()))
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


def _single_scene_rate(step: int, steps: int) -> float:
    """The paper's schedule. A smaller budget runs through it faster."""
    place = (step + 1) * max(SINGLE_SCENE_STEPS / steps, 1)
    return LEARNING_RATE * min(place / SINGLE_SCENE_WARMUP, 0.1 ** ((place - SINGLE_SCENE_WARMUP) / SINGLE_SCENE_DECAY))


def tuned(predictor: Predictor, scenes: Sequence[Rays], options: Options, stages: Stages) -> Predictor:
    """After the optimisation on this scene that the options ask for, if any."""
    single = options.strategy == "single-scene"
    steps = options.fine_tune or (SINGLE_SCENE_STEPS if single else 0)
    if not steps or not scenes:
        return predictor
    with stages("optimise network", steps):
        return predictor.optimized(
            scenes,
            steps,
            lambda step: _single_scene_rate(step, steps) if single else LEARNING_RATE,
            lambda _: stages.advance(),
        )
