"""Training in several processes, as `torchrun` starts them."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor, distributed, nn

from gasfm_cli.errors import InputError
from gasfm_cli.network.device import pick_device


@dataclass(frozen=True)
class ProcessGroup:
    rank: int
    size: int
    device: torch.device

    @property
    def is_main(self) -> bool:
        """Only the main process writes files."""
        return self.rank == 0

    def wrap(self, module: nn.Module) -> nn.Module:
        if self.size == 1:
            return module
        # The first layer has no queries, so some of its parameters get no gradient.
        return nn.parallel.DistributedDataParallel(module, find_unused_parameters=True)

    def mean(self, values: Tensor) -> Tensor:
        if self.size > 1:
            distributed.all_reduce(values)
        return values / self.size


def _world_size() -> int:
    return int(os.environ.get("WORLD_SIZE", "1"))


def pick_training_device(name: str) -> torch.device:
    """As `pick_device`, but torch cannot share MPS tensors between processes, so several of them use the CPU."""
    device = pick_device(name)
    if device.type != "mps" or _world_size() == 1:
        return device
    if name == "mps":
        raise InputError("Several processes cannot train on MPS. Run without torchrun, or use --device cpu.")
    return torch.device("cpu")


@contextmanager
def process_group(device: torch.device) -> Iterator[ProcessGroup]:
    size = _world_size()
    if size == 1:
        yield ProcessGroup(0, 1, device)
        return
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
        torch.cuda.set_device(device)
    has_nccl = device.type == "cuda" and distributed.is_nccl_available()  # Windows builds lack it
    distributed.init_process_group("nccl" if has_nccl else "gloo")
    try:
        yield ProcessGroup(distributed.get_rank(), size, device)
    finally:
        distributed.destroy_process_group()
