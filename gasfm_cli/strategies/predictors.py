"""Get the network that the options ask for. torch is imported only where it is needed."""

from __future__ import annotations

import os
import sys
from dataclasses import replace

from gasfm_cli.errors import InputError
from gasfm_cli.network.predictor import Predictor
from gasfm_cli.network.torch_free import TorchFreePredictor
from gasfm_cli.network.weights_header import read_config, shipped_weights
from gasfm_cli.paper.tuning import SINGLE_SCENE
from gasfm_cli.sfm.options import Options

GPU_DEVICE_FILES = (
    "/dev/nvidiactl",
    "/proc/driver/nvidia",
    "/dev/dxg",
    "/dev/kfd",
    "/dev/nvgpu",
)  # NVIDIA, WSL, AMD, Jetson


class WrongHeadError(InputError):
    """Euclidean weights for a projective run, or the other way round."""


def _torch_predictor(options: Options, projective: bool) -> Predictor:
    import torch

    from gasfm_cli.network.device import pick_device
    from gasfm_cli.network.fallback import FallbackPredictor
    from gasfm_cli.network.inference import TorchPredictor
    from gasfm_cli.network.weights import build_network, load_weights

    device = pick_device(options.device)
    if options.from_scratch:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(options.seed)
            config = SINGLE_SCENE[options.strategy].network
            network = build_network(replace(config, projective=True, aligned=False) if projective else config)
    else:
        whole_scenes = options.strategy == "paper" or bool(options.fine_tune)
        network = load_weights(options.weights or shipped_weights(projective, whole_scenes))
    if options.device == "auto" and device.type != "cpu":
        return FallbackPredictor(network, device, options.seed)
    return TorchPredictor(network, device, options.seed)


def _means_cpu(device: str) -> bool:
    """Whether the device is surely the CPU, judged without importing torch."""
    if device != "auto":
        return device == "cpu"
    if sys.platform == "linux" and not any(map(os.path.exists, GPU_DEVICE_FILES)):
        return True
    from importlib.metadata import version  # slow to import

    return version("torch").endswith("+cpu")


def shipped_predictor() -> Predictor:
    """The shipped network for windows, on the CPU."""
    return TorchFreePredictor(shipped_weights(), read_config(shipped_weights()))


def load_predictor(options: Options) -> Predictor:
    """The windows strategy starts even a projective run from Euclidean poses."""
    projective = options.projective and options.strategy != "windows"
    is_shipped = not (options.weights or options.from_scratch)
    if is_shipped and options.device == "auto" and sys.platform == "darwin":
        options = replace(options, device="cpu")  # the tested path, and as a rule it spares importing torch
    if is_shipped and options.strategy == "windows" and not options.fine_tune and _means_cpu(options.device):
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
