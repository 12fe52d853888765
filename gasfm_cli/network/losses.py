"""The paper's reprojection loss, and a supervised one. Each gives one value per scene."""

from __future__ import annotations

import torch
from torch import Tensor

from gasfm_cli.network.batch import Batch
from gasfm_cli.network.graph import Graph
from gasfm_cli.network.heads import Prediction

MIN_DEPTH = 1e-4


def _length(vectors: Tensor) -> Tensor:
    return (vectors.square().sum(-1, keepdim=True) + 1e-16).sqrt()


def camera_frame_points(prediction: Prediction, graph: Graph) -> Tensor:
    """P X for every observation."""
    cameras = graph.obs_to_view.spread(prediction.cameras)
    return (cameras[..., :3] * graph.obs_to_point.spread(prediction.points)[..., None, :]).sum(-1) + cameras[..., 3]


def reprojection_errors(projected: Tensor, observed: Tensor) -> Tensor:
    """The distance to the observation or, for a point that is not in front, the hinge on its depth."""
    depth = projected[..., 2:]
    valid = depth >= MIN_DEPTH
    return torch.where(
        valid, _length(projected[..., :2] / torch.where(valid, depth, 1.0) - observed), MIN_DEPTH - depth
    )


@torch.no_grad()
def ranking_errors(prediction: Prediction, graph: Graph, observed: Tensor) -> Tensor:
    """For choosing among weights. The hinge can be tiny for a scene behind its cameras, so such a point adds 1."""
    projected = camera_frame_points(prediction, graph)
    return reprojection_errors(projected, observed) + (projected[..., 2:] < MIN_DEPTH)


def reprojection_loss(
    prediction: Prediction, graph: Graph, observed: Tensor, normalize_gradients: bool = True
) -> Tensor:
    """The mean error in normalised coordinates.

    With `normalize_gradients`, the gradient for each P X of valid depth is a unit vector over the
    number of such observations, so that points near a camera's plane cannot swamp the rest.
    """
    projected, scenes = camera_frame_points(prediction, graph), graph.obs_to_scene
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
    return views.mean(_length(errors - views.spread(views.mean(errors)))) / 2**0.5


def supervised_loss(prediction: Prediction, batch: Batch, rays: Tensor, true: Tensor, log_ranges: Tensor) -> Tensor:
    """On the true relative rotations and the true camera-frame points, up to scale.

    Under a long lens a scene and its depth-reversed twin look alike. Part of the loss accepts the
    twin, so that the network picks one of the two and not the flat scene between them.
    """
    graph, predicted = batch.graph, prediction.cameras[..., :3]
    axis = batch.turns[..., 2]
    twin = true - 2 * axis[..., :, None] * (axis[..., :, None] * true).sum(-2, keepdim=True)
    error = rotation_errors(predicted, true, graph)
    error = 0.7 * error + 0.3 * torch.minimum(error, rotation_errors(predicted, twin, graph))
    spread, swing = batch.scales.split(1, -1)
    local, scenes = camera_frame_points(prediction, graph), graph.obs_to_scene
    ranges = _length(local).clamp(min=1e-3)
    gap = ranges.log() - log_ranges
    depth = scenes.mean(((gap - scenes.spread(scenes.mean(gap))).abs() / scenes.spread(spread + 1e-3)).log1p())
    direction = scenes.mean((_length(local / ranges - rays) / scenes.spread(spread * swing**2 + 1e-4)).log1p())
    return (error / (0.25 + swing) + 0.15 * depth + 0.15 * direction).flatten()
