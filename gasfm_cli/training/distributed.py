"""Several processes, as `torchrun` starts them."""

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
class Team:
    rank: int
    size: int
    device: torch.device

    @property
    def leads(self) -> bool:
        """Only the leader writes files."""
        return self.rank == 0

    def wrap(self, module: nn.Module) -> nn.Module:
        if self.size == 1:
            return module
        return nn.parallel.DistributedDataParallel(
            module, find_unused_parameters=True
        )  # the first layer has no queries

    def mean(self, values: Tensor) -> Tensor:
        if self.size > 1:
            distributed.all_reduce(values)
        return values / self.size


def _team_size() -> int:
    return int(os.environ.get("WORLD_SIZE", "1"))


def pick_team_device(name: str) -> torch.device:
    """As `pick_device`, but torch cannot share MPS tensors between processes, so several of them use the CPU."""
    device = pick_device(name)
    if device.type != "mps" or _team_size() == 1:
        return device
    if name == "mps":
        raise InputError("Several processes cannot train on MPS. Run without torchrun, or use --device cpu.")
    return torch.device("cpu")


@contextmanager
def joined(device: torch.device) -> Iterator[Team]:
    size = _team_size()
    if size == 1:
        yield Team(0, 1, device)
        return
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
        torch.cuda.set_device(device)
    has_nccl = device.type == "cuda" and distributed.is_nccl_available()  # Windows builds lack it
    distributed.init_process_group("nccl" if has_nccl else "gloo")
    try:
        yield Team(distributed.get_rank(), size, device)
    finally:
        distributed.destroy_process_group()
