"""Weights files: our safetensors, and the authors' `.pt` checkpoints."""

from __future__ import annotations

import json
from dataclasses import asdict
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor

from gasfm_cli.errors import GasfmError, InputError
from gasfm_cli.io.base.atomic import write_file
from gasfm_cli.network.authors import read_authors_checkpoint
from gasfm_cli.network.config import NetworkConfig
from gasfm_cli.network.dpesfm import Dpesfm
from gasfm_cli.network.model import GraphAttentionSfm
from gasfm_cli.network.recurrent.model import RecurrentSfm
from gasfm_cli.network.weights_header import FORMAT, FORMAT_VERSION, is_safetensors, read_config

Network = GraphAttentionSfm | RecurrentSfm | Dpesfm


def build_network(config: NetworkConfig, fused: bool = True) -> Network:
    if config.recurrent:
        return RecurrentSfm(config, fused)
    return Dpesfm(config) if config.architecture == "dpesfm" else GraphAttentionSfm(config, fused)


def with_heads_of(network: Network, other: NetworkConfig) -> Network:
    """A copy with the optional heads of `other`. Those that are new are untrained."""
    copy = build_network(network.config.with_heads_of(other))
    copy.load_state_dict(network.state_dict(), strict=False)
    return copy


def save_weights(network: Network, path: Path, extra: dict[str, Tensor] | None = None, **notes: str) -> None:
    """`extra` tensors, named `training.*`, and `notes` let a training run resume from the same file."""
    if not all(parameter.isfinite().all() for parameter in network.parameters()):
        raise GasfmError(f"{path}: not written, since training diverged. Lower 'learning_rate' and start again.")
    tensors = {
        name: tensor.detach().cpu().contiguous() for name, tensor in (network.state_dict() | (extra or {})).items()
    }
    metadata = {"format": FORMAT, "version": str(FORMAT_VERSION), "config": json.dumps(asdict(network.config))}
    write_file(path, safetensors.torch.save(tensors, metadata | notes))


def load_weights(path: Path, fused: bool = True) -> Network:
    """The network in `path`, on the CPU and in evaluation mode. No code in the file is ever run.

    The tensors are copied out of the file's mapping: Windows cannot replace a file that is still mapped.
    """
    if is_safetensors(path):
        config = read_config(path)
        tensors = {name: t for name, t in safetensors.torch.load_file(path).items() if not name.startswith("training.")}
    else:
        config, tensors = read_authors_checkpoint(path)
    if config.num_layers > len(tensors):
        raise InputError(f"{path}: the file holds fewer layers than it claims. Get an intact copy.")
    if not all(tensor.is_floating_point() and tensor.sum().isfinite() for tensor in tensors.values()):
        raise InputError(f"{path}: some weights are not finite numbers. Use an earlier checkpoint.")
    try:
        with torch.device("meta"):  # spends no memory before the shapes are checked
            network = build_network(config, fused)
        copies = {name: tensor.to(torch.float32, copy=True) for name, tensor in tensors.items()}
        network.load_state_dict(copies, assign=True)
    except RuntimeError as error:
        detail = str(error).splitlines()[:2][-1].strip()[:160]
        raise InputError(f"{path}: the tensors do not fit the network ({detail}). Pass GASFM weights.") from error
    return network.eval()
