"""Choose where torch runs."""

from __future__ import annotations

import torch

from gasfm_cli.errors import InputError


def pick_device(name: str) -> torch.device:
    """`auto` is CUDA, then MPS, then the CPU."""
    available = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available(), "cpu": True}
    if name == "auto":
        return torch.device(next(kind for kind, present in available.items() if present))
    if name not in available:
        raise InputError(f"Unknown device '{name}'. Use auto, cpu, cuda or mps.")
    if not available[name]:
        raise InputError(
            f"The device '{name}' is not available to this build of torch on this machine. Use --device cpu."
        )
    return torch.device(name)
