"""GraphAttentionSfm's layers between the inputs of an estimate and a head that predicts a step from it."""

from __future__ import annotations

from typing import NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from gasfm_cli.network.attention import norm
from gasfm_cli.network.config import NetworkConfig
from gasfm_cli.network.heads import rotation_from_quaternion
from gasfm_cli.network.model import Gather, Layer, State
from gasfm_cli.network.recurrent.inputs import NUM_POINT_FEATURES, NUM_VIEW_FEATURES, Inputs, length, rotate

MAX_STEP = 1.5  # radians, or log range
MAX_LOG_RANGE = 4.0  # of a point, relative to the typical range in a view


class Step(NamedTuple):
    """The estimate after a pass, with the fields of `Update`."""

    rotations: Tensor
    centres: Tensor
    points: Tensor
    view_steps: Tensor
    view_features: Tensor
    point_features: Tensor
    reversal_logits: Tensor


def _head(width: int, out_width: int) -> nn.Sequential:
    """Untrained, it gives zeros."""
    last = nn.Linear(width, out_width)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.GLU(), last)


def _recycling(width: int) -> nn.Sequential:
    """Reads the features of the last pass. No gradient flows back into that pass."""
    linear = nn.Linear(width, width, bias=False)
    nn.init.zeros_(linear.weight)
    return nn.Sequential(nn.LayerNorm(width, elementwise_affine=False), linear)


def _bounded(steps: Tensor) -> Tensor:
    return MAX_STEP * (steps / MAX_STEP).tanh()


def _view_steps(outputs: Tensor, stretch: Tensor, inputs: Inputs) -> Tensor:
    """A step in the view's units, a gated one in radians, and multiples of earlier steps and of the mean axis."""
    fine, coarse, of_last, of_mean, gate, of_axis = outputs.split([6, 6, 6, 6, 1, 1], -1)
    last, mean = inputs.current.view_steps.unbind(1)
    steps = fine * inputs.view_units + 0.3 * (gate - 2).sigmoid() * coarse + of_last.tanh() * last + of_mean * mean
    return _bounded(steps + functional.pad((0.2 * of_axis - stretch) * inputs.mean_axis, (3, 1)))


def _moved_cameras(steps: Tensor, inputs: Inputs) -> tuple[Tensor, Tensor]:
    """Each camera orbits the middle of its points, moves along its axis, and then pans and rolls."""
    pan_x, pan_y, roll, orbit_x, orbit_y, dolly = steps.unbind(-1)
    two = torch.full_like(roll, 2.0)
    quaternions = torch.stack([two, -pan_y, pan_x, roll, two, orbit_y, -orbit_x, 0 * two], -1)
    turn, orbit = rotation_from_quaternion(quaternions.unflatten(-1, (2, 4))).unbind(1)
    before = inputs.centred_from_cam @ inputs.current.rotations
    after = orbit @ before
    centres = inputs.current.centres + inputs.view_ranges * (before[:, 2] - (-dolly[:, None]).exp() * after[:, 2])
    return inputs.centred_from_cam.mT @ turn @ after, centres


def _moved_points(outputs: Tensor, stretch: Tensor, rotations: Tensor, centres: Tensor, inputs: Inputs) -> Tensor:
    """Each observation proposes a place on its ray, and a weight. The point is their weighted mean."""
    current = inputs.current
    views, points = current.graph.obs_to_view, current.graph.obs_to_point
    fine, coarse, gate, of_trends, score = outputs.split([1, 1, 1, 3, 1], -1)
    trend = (of_trends * inputs.range_trends * outputs.new_tensor([1.0, 1.0, 0.2])).sum(-1, keepdim=True)
    trend = trend + views.to_sources(stretch) * inputs.range_trends[:, 2:]
    steps = _bounded(fine * inputs.range_units + 0.1 * (gate - 2).sigmoid() * coarse + trend)
    origins = views.to_sources(centres)
    typical = views.to_sources(inputs.view_ranges)
    log_ranges = (length(points.to_sources(current.points) - origins) / typical).log() + steps
    ranges = typical * log_ranges.clamp(-MAX_LOG_RANGE, MAX_LOG_RANGE).exp()
    proposals = origins + ranges * rotate(views.to_sources(rotations.mT), current.rays)
    weights = points.exp(2 * score)
    return points.sum(weights * proposals) / points.sum(weights)


class RecurrentSfm(nn.Module):
    """One pass. Views and points start from inputs of their own, so no layer is the paper's first."""

    def __init__(self, config: NetworkConfig, fused: bool = False) -> None:
        super().__init__()
        self.config = config
        self.embed_obs = nn.Sequential(nn.Linear(config.input_width, 2 * config.obs_width), nn.GLU())
        self.embed_views = nn.Linear(NUM_VIEW_FEATURES, config.view_width)
        self.embed_points = nn.Linear(NUM_POINT_FEATURES, config.point_width)
        self.recycle_views = _recycling(config.view_width)
        self.recycle_points = _recycling(config.point_width)
        self.first_scene = nn.Parameter(torch.randn(config.global_width))
        self.layers = nn.ModuleList(Layer(config, False, fused) for _ in range(config.num_layers))
        self.last_norm = norm(config.obs_width)
        self.last_views = Gather(config.obs_width, config.view_width, config.num_heads, False, fused)
        self.view_head = _head(config.view_width, 28)
        self.obs_head = _head(config.obs_width, 7)

    def forward(self, inputs: Inputs) -> Step:
        graph = inputs.current.graph
        state = State(
            self.embed_obs(inputs.obs).float(),
            self.embed_views(inputs.views).float() + self.recycle_views(inputs.current.view_features),
            self.embed_points(inputs.points).float() + self.recycle_points(inputs.current.point_features),
            self.first_scene.expand(graph.view_to_scene.num_targets, -1),
        )
        for layer in self.layers:
            state = layer(state, inputs.obs, graph)
        views = self.last_views(self.last_norm(state.obs), state.views, graph.obs_to_view)
        with torch.autocast(views.device.type, enabled=False):  # geometry needs full precision
            outputs, votes, reversal_logits = self.view_head(views).split([26, 1, 1], -1)
            # Wider orbits with a flatter scene look nearly the same, so all views and points take that step together.
            stretch = 0.5 * graph.view_to_scene.to_sources(graph.view_to_scene.mean(votes)).tanh()
            view_steps = _view_steps(outputs, stretch, inputs)
            rotations, centres = _moved_cameras(view_steps, inputs)
            points = _moved_points(self.obs_head(state.obs), stretch, rotations, centres, inputs)
        return Step(rotations, centres, points, view_steps, views, cast(Tensor, state.points), reversal_logits)
