"""The GASFM authors' checkpoints: plain state dicts, whose shapes give the network's size."""

from __future__ import annotations

import re
import warnings
import zipfile
from pathlib import Path

import torch
from torch import Tensor

from gasfm_cli.errors import InputError
from gasfm_cli.network.config import NetworkConfig

# Their names and ours, applied in this order.
_RENAMES = (
    (r"^module\.", ""),
    (r"embed\.post_embed_lin", "embed"),
    (r"^view_head", "heads.view"),
    (r"^scenepoint_head", "heads.point"),
    (r"equivariant_blocks", "layers"),
    (r"prev_projfeat_norm_layer", "norm.0"),
    (r"residual_skipconn_proj_norm_layer", "widen.0"),
    (r"skip_projection\.lin_proj", "widen.2"),
    (r"final_global_update\.proj2view", "last_views"),
    (r"final_global_update\.proj2scenepoint", "last_points"),
    (r"global_feature_update\.proj2view", "views"),
    (r"global_feature_update\.proj2scenepoint", "points"),
    (r"global_feature_update\.view_and_scenepoint2global", "scene"),
    (r"norm_and_proj_global2view", "over_views.query"),
    (r"norm_and_proj_global2scenepoint", "over_points.query"),
    (r"graph_conv_view2global", "over_views.conv"),
    (r"graph_conv_scenepoint2global", "over_points.conv"),
    (r"norm_and_proj_\w+2proj", "attention.query"),
    (r"graph_conv", "attention.conv"),
    (r"\.proj_\w+", ".out"),
    (r"\.mlp\.0", ".mlp.2"),
    (r"norm_pre_mlp", "mlp.0"),
    (r"projection_feature_update", "obs"),
    (r"lin_proj", "from_obs"),
    (r"scenepoint_norm_layer", "from_points.0"),
    (r"lin_scenepoint", "from_points.2"),
    (r"view_norm_layer", "from_views.0"),
    (r"lin_view", "from_views.2"),
    (r"global_norm_layer", "from_scene.0"),
    (r"lin_global", "from_scene.2"),
)


def our_name(name: str) -> str:
    for theirs, ours in _RENAMES:
        name = re.sub(theirs, ours, name)
    return name


def read_authors_checkpoint(path: Path) -> tuple[NetworkConfig, dict[str, Tensor]]:
    remedy = "Pass a .safetensors file from `gasfm train`, or a .pt state dict from the GASFM authors."
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            loaded = torch.load(path, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except Exception as error:  # torch raises many kinds of error for an unreadable file
        raise InputError(f"{path}: not a checkpoint of plain tensors, or cut short. {remedy}") from error
    if not isinstance(loaded, dict) or not all(isinstance(k, str) and isinstance(t, Tensor) for k, t in loaded.items()):
        raise InputError(f"{path}: the checkpoint holds more than named tensors. {remedy}")
    tensors = {our_name(name): tensor for name, tensor in loaded.items()}
    try:
        config = NetworkConfig(
            projective=len(tensors["heads.view.4.bias"]) == 12,
            num_layers=len({name.split(".")[1] for name in tensors if name.startswith("layers.")}),
            obs_width=len(tensors["layers.0.obs.from_obs.bias"]),
            view_width=len(tensors["heads.view.0.bias"]),
            point_width=len(tensors["heads.point.0.bias"]),
            global_width=len(tensors["layers.0.scene.mlp.0.bias"]),
            num_heads=tensors["layers.0.views.attention.conv.att"].shape[1],
        )
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{path}: not a GraphAttentionSfm checkpoint. {remedy}") from error
    return config, tensors
