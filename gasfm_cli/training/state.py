"""A run's resumable state. It lives in `last.safetensors` with the weights, so one rename saves it all.

Samples are drawn from the seed and their number, so the step count is the whole random state.
"""

from __future__ import annotations

import json
import math
from dataclasses import asdict, dataclass
from pathlib import Path

import safetensors.torch
from torch import Tensor
from torch.optim import Optimizer

from gasfm_cli.errors import InputError
from gasfm_cli.network.weights import Network, save_weights
from gasfm_cli.network.weights_header import read_metadata
from gasfm_cli.settings import updated
from gasfm_cli.training.config import TrainConfig

RUN_VERSION = 3
# For each version that can be read, the values of the settings that it did not store.
_DEFAULTS_BY_VERSION = {"1": TrainConfig(normalization="sample"), "2": TrainConfig(), str(RUN_VERSION): TrainConfig()}


@dataclass(frozen=True)
class RunState:
    config: TrainConfig
    data_digest: str = ""  # of the scenes, so that a run resumes on the same ones
    step: int = 0
    first_error: float = math.inf  # the validation error before the first step
    best_error: float = math.inf
    skipped_steps: int = 0  # whose loss or gradient was not finite
    seconds: float = 0.0


def save_state(path: Path, network: Network, optimizers: list[Optimizer], state: RunState) -> None:
    tensors = {
        f"training.{number}.{parameter}.{name}": value
        for number, optimizer in enumerate(optimizers)
        for parameter, entries in optimizer.state_dict()["state"].items()
        for name, value in entries.items()
    }
    save_weights(network, path, tensors, run=json.dumps(asdict(state)), run_version=str(RUN_VERSION))


def read_state(path: Path) -> RunState:
    if not path.is_file():
        raise InputError(f"{path}: no checkpoint to resume from. Start the run without --resume.")
    metadata = read_metadata(path)
    if metadata.get("run_version") not in _DEFAULTS_BY_VERSION:
        raise InputError(
            f"{path}: holds no training state that this gasfm knows. Start a new run from it with --weights."
        )
    try:
        return updated(RunState(_DEFAULTS_BY_VERSION[metadata["run_version"]]), json.loads(metadata["run"]))
    except (KeyError, ValueError) as error:
        raise InputError(
            f"{path}: the training state is damaged ({error}). Start a new run from it with --weights."
        ) from error


def restore_optimizers(path: Path, optimizers: list[Optimizer]) -> None:
    states: list[dict[int, dict[str, Tensor]]] = [{} for _ in optimizers]
    for key, value in safetensors.torch.load_file(path).items():
        if key.startswith("training."):
            _, number, parameter, name = key.split(".")
            states[int(number)].setdefault(int(parameter), {})[name] = value.clone()
    for optimizer, state in zip(optimizers, states, strict=True):
        optimizer.load_state_dict({"state": state, "param_groups": optimizer.state_dict()["param_groups"]})
