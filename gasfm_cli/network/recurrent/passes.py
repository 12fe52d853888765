"""Run the recurrent network on estimates."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import nn

from gasfm_cli.network.batch import as_tensor, make_graph
from gasfm_cli.network.recurrent.estimate import Estimate, Update
from gasfm_cli.network.recurrent.inputs import Current, Inputs, read_inputs
from gasfm_cli.network.recurrent.model import Step

MAX_OBS_PER_BATCH = 8_000  # of several estimates: keeps the features in cache


def inputs_of(estimates: Sequence[Estimate], device: torch.device) -> Inputs:
    current = Current(
        make_graph([e.entered.rays for e in estimates], device),
        as_tensor([e.entered.rays.rays for e in estimates], device),
        as_tensor([e.rotations[e.entered.views] for e in estimates], device),
        as_tensor([e.centres[e.entered.views] for e in estimates], device),
        as_tensor([e.points[e.entered.tracks] for e in estimates], device),
        as_tensor([e.view_steps[e.entered.views] for e in estimates], device),
        as_tensor([e.point_steps[e.entered.tracks] for e in estimates], device),
        as_tensor([e.view_features[e.entered.views] for e in estimates], device),
        as_tensor([e.point_features[e.entered.tracks] for e in estimates], device),
        as_tensor([e.passes - e.schedule.view_entry[e.entered.views, None] for e in estimates], device),
        as_tensor([e.passes - e.schedule.track_entry[e.entered.tracks, None] for e in estimates], device),
    )
    return read_inputs(current)


def apply_step(estimates: Sequence[Estimate], step: Step) -> None:
    whole = Update._make(tensor.detach().cpu().numpy() for tensor in step)
    view_ends = np.cumsum([len(estimate.entered.views) for estimate in estimates])
    point_ends = np.cumsum([len(estimate.entered.tracks) for estimate in estimates])
    for estimate, view_end, point_end in zip(estimates, view_ends, point_ends, strict=True):
        views = slice(view_end - len(estimate.entered.views), view_end)
        tracks = slice(point_end - len(estimate.entered.tracks), point_end)
        estimate.apply(whole.part(views, tracks))


def _batches(estimates: Sequence[Estimate]) -> Iterator[Sequence[Estimate]]:
    size = max(1, MAX_OBS_PER_BATCH * len(estimates) // sum(estimate.rays.num_obs for estimate in estimates))
    return (estimates[first : first + size] for first in range(0, len(estimates), size))


@torch.no_grad()
def run_passes(network: nn.Module, estimates: Sequence[Estimate], device: torch.device) -> None:
    """Until each estimate's schedule ends."""
    for batch in _batches(estimates):
        while unfinished := [estimate for estimate in batch if not estimate.is_finished]:
            apply_step(unfinished, network(inputs_of(unfinished, device)))
