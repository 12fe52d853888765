"""Several scenes, concatenated into one set of tensors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gasfm_cli.geometry.rays import Rays
from gasfm_cli.network.features import MIN_OBS_FOR_GLOBAL, Features, Stack
from gasfm_cli.network.graph import Edges, Graph


@dataclass(frozen=True, eq=False)
class Batch:
    graph: Graph
    features: Tensor  # (num_obs, input_width)
    panorama_rotations: Tensor  # (num_views, 3, 3)
    directions: Tensor  # (num_points, 3)
    scales: Tensor  # (num_scenes, 2)


def as_tensor(arrays: Sequence[np.ndarray], device: torch.device) -> Tensor:
    return torch.from_numpy(np.concatenate(arrays, dtype=np.float32)).to(device)


def make_graph(scenes: Sequence[Rays], device: torch.device) -> Graph:
    num_views = [rays.num_views for rays in scenes]
    num_points = [rays.num_tracks for rays in scenes]
    obs_scene = np.repeat(np.arange(len(scenes)), [rays.num_obs for rays in scenes])
    view = np.concatenate([rays.view for rays in scenes]) + np.cumsum([0, *num_views])[obs_scene]
    point = np.concatenate([rays.track for rays in scenes]) + np.cumsum([0, *num_points])[obs_scene]
    view_scene = np.repeat(np.arange(len(scenes)), num_views)
    point_scene = np.repeat(np.arange(len(scenes)), num_points)
    is_well_observed = np.bincount(view, minlength=len(view_scene))[:, None] >= MIN_OBS_FOR_GLOBAL

    def on_device(index: np.ndarray) -> Tensor:
        return torch.from_numpy(index).to(device)

    return Graph(
        Edges(on_device(view), len(view_scene)),
        Edges(on_device(point), len(point_scene)),
        Edges(on_device(view_scene), len(scenes)),
        Edges(on_device(point_scene), len(scenes)),
        Edges(on_device(view_scene), len(scenes), on_device(is_well_observed)),
        Edges(on_device(obs_scene), len(scenes)),
    )


def make_batch(scenes: Sequence[Features], device: torch.device) -> Batch:
    stack = Stack.of(scenes)
    return Batch(
        make_graph([scene.rays for scene in scenes], device),
        *(
            as_tensor([array], device)
            for array in (stack.values, stack.panorama_rotations, stack.directions, stack.scales)
        ),
    )
