"""GraphAttentionSfm (Brynte et al., CVPR 2024), as in the authors' released checkpoints.

Four kinds of feature: P per observation, V per view, S per point and a global g.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn

from gasfm_cli.network.attention import CrossAttention, linear_if_needed, norm
from gasfm_cli.network.batch import Batch
from gasfm_cli.network.config import NUM_OFF_AXIS_FEATURES, NetworkConfig
from gasfm_cli.network.graph import Edges, Graph
from gasfm_cli.network.heads import Heads, OptionalHeads, Prediction


class State(NamedTuple):
    obs: Tensor
    views: Tensor | None
    points: Tensor | None
    scene: Tensor | None


class Gather(nn.Module):
    """V += attention over the view's observations; V += Linear(N(V)). The same for S."""

    def __init__(self, obs_width: int, width: int, heads: int, first: bool, fused: bool) -> None:
        super().__init__()
        self.attention = CrossAttention(obs_width, None if first else width, heads, fused)
        self.out = linear_if_needed(self.attention.width, width)
        self.mlp = nn.Sequential(*norm(width), nn.Linear(width, width))

    def forward(self, obs: Tensor, previous: Tensor | None, edges: Edges) -> Tensor:
        update = self.out(self.attention(obs, previous, edges))
        features = update.float() if previous is None else previous + update
        return features + self.mlp(features)


class GlobalUpdate(nn.Module):
    """g += Linear(attention over V, attention over S); g += Linear(N(g))."""

    def __init__(self, config: NetworkConfig, first: bool, fused: bool) -> None:
        super().__init__()
        width = config.global_width
        self.over_views = CrossAttention(config.view_width, None if first else width, config.num_heads, fused)
        self.over_points = CrossAttention(config.point_width, None if first else width, config.num_heads, fused)
        self.out = linear_if_needed(self.over_views.width + self.over_points.width, width)
        self.mlp = nn.Sequential(*norm(width), nn.Linear(width, width))

    def forward(self, views: Tensor, points: Tensor, previous: Tensor | None, graph: Graph) -> Tensor:
        from_views = self.over_views(views, previous, graph.observed_view_to_scene)
        update = self.out(torch.cat([from_views, self.over_points(points, previous, graph.point_to_scene)], -1))
        features = update.float() if previous is None else previous + update
        return features + self.mlp(features)


class ObsUpdate(nn.Module):
    """(Linear(H, P0) + Linear(N(S)) + Linear(N(V)) + Linear(N(g))) / 4.

    A gated network adds two products: the observation times its view and point, and the view times the point.
    Projection multiplies a camera by a point, which sums of features cannot express.
    """

    def __init__(self, config: NetworkConfig, in_width: int) -> None:
        super().__init__()
        self.gated = config.gated
        width = config.obs_width
        wide = 3 * width if self.gated else width
        self.from_obs = nn.Linear(in_width, 2 * width if self.gated else width)
        self.from_points = nn.Sequential(*norm(config.point_width), nn.Linear(config.point_width, wide, bias=False))
        self.from_views = nn.Sequential(*norm(config.view_width), nn.Linear(config.view_width, wide, bias=False))
        self.from_scene = nn.Sequential(*norm(config.global_width), nn.Linear(config.global_width, wide, bias=False))

    def forward(self, obs: Tensor, views: Tensor, points: Tensor, scene: Tensor, graph: Graph) -> Tensor:
        own = self.from_obs(obs)
        view = graph.obs_to_view.to_sources(
            self.from_views(views) + graph.view_to_scene.to_sources(self.from_scene(scene))
        )
        point = graph.obs_to_point.to_sources(self.from_points(points))
        if not self.gated:
            return own.add_(view).add_(point)
        (own, factor), v, s = own.chunk(2, -1), view.chunk(3, -1), point.chunk(3, -1)
        return own + v[0] + s[0] + factor * (v[1] + s[1]) + v[2] * s[2]


class Layer(nn.Module):
    def __init__(self, config: NetworkConfig, first: bool, fused: bool) -> None:
        super().__init__()
        narrow = first and not config.gated  # P is still P0
        width = config.input_width if narrow else config.obs_width
        self.norm = norm(width)
        self.views = Gather(width, config.view_width, config.num_heads, first, fused)
        self.points = Gather(width, config.point_width, config.num_heads, first, fused)
        self.scene = GlobalUpdate(config, first, fused)
        self.obs = ObsUpdate(config, width if narrow else width + config.input_width)
        self.widen = nn.Sequential(*norm(width), nn.Linear(width, config.obs_width)) if narrow else None

    def forward(self, state: State, embedded: Tensor, graph: Graph) -> State:
        hidden = self.norm(state.obs)
        views = self.views(hidden, state.views, graph.obs_to_view)
        points = self.points(hidden, state.points, graph.obs_to_point)
        scene = self.scene(views, points, state.scene, graph)
        if self.widen is None:
            residual, hidden = state.obs, torch.cat([hidden, embedded], -1)
        else:
            residual = self.widen(state.obs).float()
        return State(residual.add(self.obs(hidden, views, points, scene, graph), alpha=0.25), views, points, scene)


class GraphAttentionSfm(nn.Module):
    """On torch-geometric's GATv2Conv or, if `fused`, on our faster equivalent. The weights fit both."""

    def __init__(self, config: NetworkConfig, fused: bool = False) -> None:
        super().__init__()
        self.config = config
        self.embed = nn.Linear(config.input_width, config.input_width)
        self.widen = (
            nn.Identity()
            if not config.gated
            else nn.Sequential(nn.Linear(config.input_width, 2 * config.obs_width), nn.GLU())
        )
        self.layers = nn.ModuleList(Layer(config, index == 0, fused) for index in range(config.num_layers))
        self.last_views = Gather(config.obs_width, config.view_width, config.num_heads, False, fused)
        self.last_points = Gather(config.obs_width, config.point_width, config.num_heads, False, fused)
        self.heads = Heads(config, config.view_width, config.point_width)
        self.raw_heads = OptionalHeads(config)
        if config.off_axis:  # from zero, so that it can be added to trained weights
            self.off_axis = nn.Linear(NUM_OFF_AXIS_FEATURES, config.obs_width if config.gated else config.input_width)
            nn.init.zeros_(self.off_axis.weight)
            nn.init.zeros_(self.off_axis.bias)
        if config.gated:
            nn.init.eye_(self.embed.weight)
            nn.init.zeros_(self.embed.bias)

    def forward(self, batch: Batch) -> Prediction:
        embedded = self.embed(batch.features[:, : self.config.input_width]).float()
        obs = self.widen(embedded).float()
        if self.config.off_axis:
            obs = obs + self.off_axis(batch.features[:, self.config.input_width :])
        state = State(obs, None, None, None)
        for layer in self.layers:
            state = layer(state, embedded, batch.graph)
        views = self.last_views(state.obs, state.views, batch.graph.obs_to_view)
        points = self.last_points(state.obs, state.points, batch.graph.obs_to_point)
        return self.raw_heads(self.heads(views, points, batch), state.obs, views, state.scene)
