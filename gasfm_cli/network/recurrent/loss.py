"""The supervised loss of one pass. It depends neither on the world's frame nor on its scale.

A scene and its depth-reversed twin look alike, and a network that is unsure of the two would predict the flat scene
between them. So most of the loss accepts the nearer of the two, and the reversal head must say which one that is.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from gasfm_cli.network.graph import Edges
from gasfm_cli.network.recurrent.inputs import Inputs, length, rotate
from gasfm_cli.network.recurrent.model import Step

# Each term is the logarithm of an error plus a floor, so halving an error counts the same at any size above the floor.
POSE_FLOOR = 0.02
RELIEF_FLOOR = 0.01
RESIDUAL_FLOOR = 3e-4
RELIEF_WEIGHT = 0.5
RESIDUAL_WEIGHT = 0.4
TWIN_SHARE = 0.8  # of the terms on poses and relief
LABEL_SHARPNESS = 6.0


class TrueScenes(NamedTuple):
    rotations: Tensor  # (num_views, 3, 3)
    centres: Tensor  # (num_views, 3)
    ranges: Tensor  # (num_obs, 1)
    partners: Tensor  # (num_views, num_partners) the views that each is compared with


def _rotation_errors(rotations: Tensor, true: Tensor, partners: Tensor) -> Tensor:
    """Per view, the mean error of its partners' relative rotations: near the angle in radians."""
    gaps = rotations[:, None] @ rotations[partners].mT - true[:, None] @ true[partners].mT
    return length(gaps.flatten(-2)).mean(1) / 2**0.5


def _baselines(rotations: Tensor, centres: Tensor, units: Tensor, partners: Tensor) -> Tensor:
    """The partners' centres in each view's frame."""
    return rotate(rotations[:, None], centres[partners] - centres[:, None]) / units[:, None]


def _relief(views: Edges, ranges: Tensor) -> tuple[Tensor, Tensor]:
    """Each view's typical range; and how far each point lies beyond it, bounded, with the other sign in the twin."""
    typical = views.mean(ranges.log()).exp()
    return typical, 4 * ranges / (ranges + views.to_sources(typical)) - 2


def _shape_loss(pose_errors: Tensor, relief_errors: Tensor) -> Tensor:
    return (pose_errors / POSE_FLOOR).log1p() + RELIEF_WEIGHT * (relief_errors / RELIEF_FLOOR).log1p()


def pass_loss(step: Step, inputs: Inputs, truth: TrueScenes) -> Tensor:
    """(num_views, 1)"""
    graph = inputs.current.graph
    views, points, scenes = graph.obs_to_view, graph.obs_to_point, graph.view_to_scene
    offsets = points.to_sources(step.points) - views.to_sources(step.centres)
    ranges = length(offsets)
    residuals = length(rotate(views.to_sources(step.rotations), offsets / ranges) - inputs.current.rays)
    units, relief = _relief(views, ranges)
    true_units, true_relief = _relief(views, truth.ranges)

    rotations = inputs.centred_from_cam @ step.rotations
    true_rotations = inputs.centred_from_cam @ truth.rotations
    twin_rotations = true_rotations * rotations.new_tensor([1.0, 1.0, -1.0])[:, None]
    errors = _rotation_errors(rotations, true_rotations, truth.partners)
    twin_errors = _rotation_errors(rotations, twin_rotations, truth.partners)
    baselines = _baselines(step.rotations, step.centres, units, truth.partners)
    true_baselines = _baselines(truth.rotations, truth.centres, true_units, truth.partners)
    baseline_errors = (length(baselines - true_baselines) / (1 + length(true_baselines))).mean(1)

    to_truth = _shape_loss((errors + baseline_errors) / 2, views.mean((relief - true_relief).abs()))
    to_twin = _shape_loss(twin_errors, views.mean((relief + true_relief).abs()))
    twin_lead = scenes.to_sources((scenes.mean(errors) / scenes.mean(twin_errors)).log()).detach()
    is_reversed = (LABEL_SHARPNESS * twin_lead).sigmoid()
    return (
        torch.lerp(to_truth, to_twin, TWIN_SHARE * (twin_lead > 0))
        + RESIDUAL_WEIGHT * views.mean((residuals / RESIDUAL_FLOOR).log1p())
        + functional.binary_cross_entropy_with_logits(step.reversal_logits, is_reversed, reduction="none")
    )
