"""A running mean of the weights. It gives at any step much of what a falling learning rate gives only at the end."""

from __future__ import annotations

import copy
from pathlib import Path

import torch

from gasfm_cli.network.weights import Network, load_weights, save_weights

MAX_SHARE_OF_RUN = 0.1  # early in a run the mean spans no more of the steps so far, since the weights change fast


class WeightAverage:
    """With `steps` 0 there is no mean, and `network` is the trained network itself."""

    def __init__(self, trained: Network, steps: int, path: Path, first_step: int) -> None:
        self._trained = trained
        self._steps = steps
        self._path = path
        self.network = copy.deepcopy(trained) if steps else trained
        if steps and first_step and path.is_file():
            self.network.load_state_dict(load_weights(path).state_dict())

    @torch.no_grad()
    def update(self, step: int) -> None:
        if self._steps:
            span = max(1.0, min(self._steps, MAX_SHARE_OF_RUN * step))
            torch._foreach_lerp_(list(self.network.parameters()), list(self._trained.parameters()), 1 / span)

    def save(self, step: int, seconds: float) -> None:
        if self._steps:
            save_weights(self.network, self._path, step=str(step), seconds=f"{seconds:.0f}")
