"""Several scenes, concatenated into one set of tensors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gasfm_cli.network.features import Features, Stack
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


def make_batch(scenes: Sequence[Features], device: torch.device) -> Batch:
    stack = Stack.of(scenes)
    view, point, view_scene, point_scene, is_well_observed = (
        torch.from_numpy(index).to(device)
        for index in (stack.view, stack.point, stack.view_scene, stack.point_scene, stack.is_well_observed[:, None])
    )
    graph = Graph(
        Edges(view, len(view_scene)),
        Edges(point, len(point_scene)),
        Edges(view_scene, len(scenes)),
        Edges(point_scene, len(scenes)),
        Edges(view_scene, len(scenes), is_well_observed),
        Edges(view_scene[view], len(scenes)),
    )
    return Batch(
        graph,
        *(
            as_tensor([array], device)
            for array in (stack.values, stack.panorama_rotations, stack.directions, stack.scales)
        ),
    )
