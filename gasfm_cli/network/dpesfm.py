"""DPESFM (Moran et al., ICCV 2021): the baseline with means in place of attention."""

from __future__ import annotations

from torch import Tensor, nn

from gasfm_cli.network.batch import Batch
from gasfm_cli.network.config import NetworkConfig
from gasfm_cli.network.graph import Graph
from gasfm_cli.network.heads import Heads, Prediction


class SetOfSetsLayer(nn.Module):
    """The average of linear maps of an observation, and of its view's, its point's and the scene's mean."""

    def __init__(self, in_width: int, width: int) -> None:
        super().__init__()
        self.own, self.view, self.point, self.scene = (nn.Linear(in_width, width) for _ in range(4))

    def forward(self, obs: Tensor, graph: Graph) -> Tensor:
        view = graph.obs_to_view.to_sources(self.view(graph.obs_to_view.mean(obs)))
        point = graph.obs_to_point.to_sources(self.point(graph.obs_to_point.mean(obs)))
        return (
            self.own(obs) + view + point + graph.obs_to_scene.to_sources(self.scene(graph.obs_to_scene.mean(obs)))
        ).float() / 4


class Dpesfm(nn.Module):
    """Of the configured widths, it uses `obs_width` alone."""

    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        self.config = config
        width = config.obs_width
        self.layers = nn.ModuleList(
            SetOfSetsLayer(width if i else config.input_width, width) for i in range(config.num_layers)
        )
        self.heads = Heads(config, width, width)

    def forward(self, batch: Batch) -> Prediction:
        obs, graph = batch.features, batch.graph
        for layer in self.layers[:-1]:
            obs = layer(obs, graph)
            obs = (obs - graph.obs_to_scene.to_sources(graph.obs_to_scene.mean(obs))).relu()
        obs = self.layers[-1](obs, graph).relu()
        return self.heads(graph.obs_to_view.mean(obs), graph.obs_to_point.mean(obs), batch)
