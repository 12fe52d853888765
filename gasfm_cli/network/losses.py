"""The paper's reprojection loss, and a supervised one. Each gives one value per scene."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from gasfm_cli.network.batch import Batch
from gasfm_cli.network.graph import Graph
from gasfm_cli.network.heads import Prediction

MIN_DEPTH = 1e-4
FOCAL_WEIGHT = 0.3
OUTLIER_WEIGHT = 0.3
TWIN_WEIGHT = 0.02
TOLERATED_LOG_FOCAL = 0.5  # this focal error halves the pose loss: poses are predicted again after the correction
CLEARLY_NEARER = 0.5  # labelled not depth-reversed: its error is under this share of its error against the twin


class Truth(NamedTuple):
    rays: Tensor  # (num_obs, 3)
    log_ranges: Tensor  # (num_obs, 1)
    is_outlier: Tensor  # (num_obs, 1) 1 for a false match
    rotations: Tensor  # (num_views, 3, 3)
    log_focal: Tensor  # (num_views, 1) NaN where the focal length is known


def _length(vectors: Tensor) -> Tensor:
    return (vectors.square().sum(-1, keepdim=True) + 1e-16).sqrt()


def camera_frame_points(prediction: Prediction, graph: Graph) -> Tensor:
    """P X for every observation."""
    cameras = graph.obs_to_view.to_sources(prediction.cameras)
    return (cameras[..., :3] * graph.obs_to_point.to_sources(prediction.points)[..., None, :]).sum(-1) + cameras[..., 3]


def reprojection_errors(projected: Tensor, observed: Tensor) -> Tensor:
    """The distance to the observation or, for a point that is not in front, the hinge on its depth."""
    depth = projected[..., 2:]
    valid = depth >= MIN_DEPTH
    return torch.where(
        valid, _length(projected[..., :2] / torch.where(valid, depth, 1.0) - observed), MIN_DEPTH - depth
    )


@torch.no_grad()
def ranking_errors(prediction: Prediction, graph: Graph, observed: Tensor) -> Tensor:
    """The errors by which checkpoints are compared.

    The hinge can be tiny for a scene behind its cameras, so such a point adds 1.
    """
    projected = camera_frame_points(prediction, graph)
    return reprojection_errors(projected, observed) + (projected[..., 2:] < MIN_DEPTH)


def reprojection_loss(
    prediction: Prediction, graph: Graph, observed: Tensor, normalize_gradients: bool = True
) -> Tensor:
    """The mean error in normalised coordinates.

    With `normalize_gradients`, the gradient for each P X of valid depth is a unit vector over the
    number of such observations, so that points near a camera's plane cannot swamp the rest.
    """
    projected = camera_frame_points(prediction, graph)
    scenes = graph.obs_to_scene
    errors = reprojection_errors(projected, observed)
    if not normalize_gradients:
        return scenes.mean(errors).flatten()
    fixed = projected.detach()
    valid = fixed[..., 2:] >= MIN_DEPTH
    image = fixed[..., :2] / torch.where(valid, fixed[..., 2:], 1.0)
    gradient = torch.cat([image - observed, -((image - observed) * image).sum(-1, keepdim=True)], -1)
    pull = ((projected - fixed) * gradient / _length(gradient)).sum(-1, keepdim=True)  # zero, with the wanted gradient
    normalized = scenes.sum(pull * valid) / scenes.sum(valid.float()).clamp(min=1)
    return (scenes.mean(torch.where(valid, errors.detach(), errors)) + normalized).flatten()


def rotation_errors(predicted: Tensor, true: Tensor, graph: Graph) -> Tensor:
    """Per scene, how far the views' errors lie from their mean: near the angle in radians, in any world frame."""
    errors = (true[..., :, :, None] * predicted[..., :, None, :]).sum(-3).flatten(-2)
    views = graph.view_to_scene
    return views.mean(_length(errors - views.to_sources(views.mean(errors)))) / 2**0.5


def supervised_loss(prediction: Prediction, batch: Batch, truth: Truth) -> Tensor:
    """On the true relative rotations and the true camera-frame points, up to scale, and on the optional heads.

    Under a long lens a scene and its depth-reversed twin look alike. Part of the loss accepts the
    twin, so that the network picks one of the two and not the flat scene between them.
    """
    graph = batch.graph
    predicted, true = prediction.cameras[..., :3], truth.rotations
    axis = batch.panorama_rotations[..., 2]
    twin = true - 2 * axis[..., :, None] * (axis[..., :, None] * true).sum(-2, keepdim=True)
    error, twin_error = rotation_errors(predicted, true, graph), rotation_errors(predicted, twin, graph)
    rotation = (0.7 * error + 0.3 * torch.minimum(error, twin_error)) / (0.25 + batch.scales[:, 1:])
    focal_error = graph.view_to_scene.mean(truth.log_focal.nan_to_num().abs())
    loss = (rotation + 0.15 * _point_loss(prediction, batch, truth)) / (1 + (focal_error / TOLERATED_LOG_FOCAL) ** 2)
    if prediction.log_focal is not None:
        gaps = (prediction.log_focal - truth.log_focal.nan_to_num()).abs() * truth.log_focal.isfinite()
        loss = loss + FOCAL_WEIGHT * graph.view_to_scene.mean(gaps)
    if prediction.outlier_logits is not None:
        loss = loss + OUTLIER_WEIGHT * graph.obs_to_scene.mean(
            _cross_entropy(prediction.outlier_logits, truth.is_outlier)
        )
    if prediction.twin_logits is not None:
        loss = loss + TWIN_WEIGHT * _cross_entropy(
            prediction.twin_logits, (error > CLEARLY_NEARER * twin_error).float()
        )
    return loss.flatten()


def _cross_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    return functional.binary_cross_entropy_with_logits(logits, labels, reduction="none")


def _point_loss(prediction: Prediction, batch: Batch, truth: Truth) -> Tensor:
    """The errors of range and of direction, over the true observations."""
    scenes = replace(batch.graph.obs_to_scene, mask=truth.is_outlier == 0)
    spread, rotation_scale = batch.scales.split(1, -1)
    local = camera_frame_points(prediction, batch.graph)
    ranges = _length(local).clamp(min=1e-3)
    gap = ranges.log() - truth.log_ranges
    depth = scenes.mean(((gap - scenes.to_sources(scenes.mean(gap))).abs() / scenes.to_sources(spread + 1e-3)).log1p())
    return depth + scenes.mean(
        (_length(local / ranges - truth.rays) / scenes.to_sources(spread * rotation_scale**2 + 1e-4)).log1p()
    )
