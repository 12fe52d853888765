"""Run a network on a GPU until that fails, and from then on on the CPU."""

from __future__ import annotations

import copy
import logging
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch

from gasfm_cli.geometry.rays import Rays
from gasfm_cli.network.features import Features
from gasfm_cli.network.findings import GPU_FAILED
from gasfm_cli.network.inference import TorchPredictor
from gasfm_cli.network.predictor import OnStep, Outputs, Predictor
from gasfm_cli.network.weights import Network
from gasfm_cli.scene import Finding

log = logging.getLogger(__name__)

Result = TypeVar("Result")
MAX_ERROR_CHARS = 120


class FallbackPredictor(Predictor):
    """The weights also stay on the CPU, since a GPU that has failed may not give them back."""

    def __init__(
        self, network: Network, gpu: torch.device, seed: int = 0, failures: list[Finding] | None = None
    ) -> None:
        self.config = network.config
        self._gpu = gpu
        self._seed = seed
        self._on_cpu = TorchPredictor(network, torch.device("cpu"), seed)
        self._on_gpu: TorchPredictor | None = None
        self._failures = [] if failures is None else failures  # shared with the optimised copies

    def _run(self, work: Callable[[TorchPredictor], Result]) -> Result:
        if not self._failures:
            try:
                self._on_gpu = self._on_gpu or TorchPredictor(
                    copy.deepcopy(self._on_cpu.network), self._gpu, self._seed
                )
                return work(self._on_gpu)
            except (RuntimeError, torch.cuda.DeferredCudaCallError) as error:  # running out of memory is the former
                cause = " ".join(str(error).split())[:MAX_ERROR_CHARS]
                log.info("The network failed on %s, and goes on on the CPU: %s", self._gpu.type, cause)
                self._failures.append(GPU_FAILED(device=self._gpu.type, error=cause))
                self._on_gpu = None
        return work(self._on_cpu)

    def forward(self, scenes: Sequence[Features]) -> Outputs:
        return self._run(lambda predictor: predictor.forward(scenes))

    def optimized(
        self, scenes: Sequence[Rays], steps: int, rate_at: Callable[[int], float], on_step: OnStep
    ) -> FallbackPredictor:
        network = self._run(lambda predictor: predictor.optimized(scenes, steps, rate_at, on_step).network.cpu())
        return FallbackPredictor(network, self._gpu, self._seed, self._failures)

    def findings(self) -> list[Finding]:
        return list(self._failures)
