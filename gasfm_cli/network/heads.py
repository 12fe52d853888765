"""The output heads: cameras and points, and optionally focal corrections, outlier scores and depth reversal."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from gasfm_cli.network.attention import norm
from gasfm_cli.network.batch import Batch
from gasfm_cli.network.config import NetworkConfig


class Prediction(NamedTuple):
    cameras: Tensor  # per view (..., 3, 4)
    points: Tensor  # per point (..., 3)
    log_focal: Tensor | None = None  # (num_views, 1) log(true focal length / given one)
    outlier_logits: Tensor | None = None  # (num_obs, 1)
    twin_logits: Tensor | None = None  # (num_scenes, 1) that the prediction is depth-reversed


def rotation_from_quaternion(wxyz: Tensor) -> Tensor:
    w, x, y, z = functional.normalize(wxyz, dim=-1).unbind(-1)
    rows = (
        (1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)),
        (2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)),
        (2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)),
    )
    return torch.stack([entry for row in rows for entry in row], -1).unflatten(-1, (3, 3))


def _mlp(width: int, out_width: int, start: list[float] | None) -> nn.Sequential:
    """With `start`, the untrained output is near that value."""
    last = nn.Linear(width, out_width)
    if start is not None:
        with torch.no_grad():
            last.weight.mul_(0.1)
            last.bias.copy_(torch.tensor(start))
    return nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU(), last)


class Heads(nn.Module):
    def __init__(self, config: NetworkConfig, view_width: int, point_width: int) -> None:
        super().__init__()
        self.config = config
        camera = (
            [1.0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 3]
            if config.projective
            else [1.0, 0, 0, 0, 0, 0, 0 if config.aligned else 3]
        )
        self.view = _mlp(view_width, len(camera), camera if config.gated else None)
        self.point = _mlp(point_width, 3, [0.0, 0, 0] if config.gated else None)

    def forward(self, views: Tensor, points: Tensor, batch: Batch) -> Prediction:
        with torch.autocast(views.device.type, enabled=False):  # geometry needs full precision
            views, points = self.view(views.float().relu()), self.point(points.float().relu())
            if self.config.projective:
                return Prediction(_projective_cameras(views), points)
            if self.config.aligned:
                return _offsets_from_panorama(views, points, batch)
            return Prediction(torch.cat([rotation_from_quaternion(views[..., :4]), views[..., 4:, None]], -1), points)


class OptionalHeads(nn.Module):
    """Untrained, they keep the focal length, and give outliers and depth reversal a probability of about 12%."""

    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()

        def head(wanted: bool, width: int, start: float) -> nn.Module | None:
            return nn.Sequential(*norm(width), *_mlp(width, 1, [start])) if wanted else None

        self.focal = head(config.focal_head, config.view_width, 0.0)
        self.outlier = head(config.outlier_head, config.obs_width, -2.0)
        self.twin = head(config.twin_head, config.global_width, -2.0)

    def forward(self, prediction: Prediction, obs: Tensor, views: Tensor, scene: Tensor) -> Prediction:
        with torch.autocast(views.device.type, enabled=False):
            return prediction._replace(
                log_focal=self.focal(views.float()) if self.focal else None,
                outlier_logits=self.outlier(obs.float()) if self.outlier else None,
                twin_logits=self.twin(scene.float()) if self.twin else None,
            )


def _projective_cameras(entries: Tensor) -> Tensor:
    cameras = entries.unflatten(-1, (3, 4))
    first, second, third = cameras[..., :3].unbind(-2)
    determinant = (torch.linalg.cross(first, second) * third).sum(-1)
    return cameras * (functional.softsign(1e4 * determinant) / third.norm(dim=-1).clamp(min=1e-12))[..., None, None]


def _offsets_from_panorama(views: Tensor, points: Tensor, batch: Batch) -> Prediction:
    """Each camera of the panorama rotates about the point (0, 0, 1), and each point moves along its ray."""
    spread, rotation_scale = batch.graph.view_to_scene.to_sources(batch.scales).split(1, -1)
    rotation = rotation_from_quaternion(torch.cat([views[..., :1], rotation_scale * views[..., 1:4]], -1))
    shift = views.new_tensor([0.0, 0.0, 1.0]) - rotation[..., 2] + spread * rotation_scale * views[..., 4:]
    cameras = batch.panorama_rotations @ torch.cat([rotation, shift[..., None]], -1)
    spread, rotation_scale = batch.graph.point_to_scene.to_sources(batch.scales).split(1, -1)
    sideways = functional.pad(spread * rotation_scale**2 * points[..., :2], (0, 1))
    return Prediction(cameras, (batch.directions + sideways) * (spread * points[..., 2:]).clamp(-5, 5).exp())
