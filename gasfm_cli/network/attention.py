"""Cross-attention on a bipartite graph: torch-geometric's GATv2Conv, or a fused equivalent."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

from gasfm_cli.network.graph import Edges


def norm(width: int) -> nn.Sequential:
    """The paper's N(x)."""
    return nn.Sequential(nn.LayerNorm(width), nn.ReLU(inplace=True))


def linear_if_needed(in_width: int, out_width: int) -> nn.Module:
    return nn.Identity() if in_width == out_width else nn.Linear(in_width, out_width)


class FusedGATv2(nn.Module):
    """GATv2Conv for sources with one target each, with the same parameters.

    It is faster: it copies no source features, divides by the softmax sum once per target, and does not import
    torch-geometric.
    """

    def __init__(self, in_width: int, head_width: int, heads: int) -> None:
        super().__init__()
        self.att = nn.Parameter(torch.empty(1, heads, head_width))
        self.bias = nn.Parameter(torch.zeros(heads * head_width))
        self.lin_l = nn.Linear(in_width, heads * head_width)
        self.lin_r = nn.Linear(in_width, heads * head_width)
        nn.init.uniform_(self.att, -(head_width**-0.5), head_width**-0.5)

    def forward(self, sources: Tensor, queries: Tensor | None, edges: Edges) -> Tensor:
        _, heads, head_width = self.att.shape
        values = self.lin_l(sources)
        mixed = values + self.lin_r.bias if queries is None else edges.to_sources(self.lin_r(queries)).add_(values)
        # Sums within a head, and copies across it, are fastest as products with a 0/1 matrix.
        of_head = torch.eye(heads, device=values.device).repeat_interleave(head_width, dim=1)
        scores = functional.leaky_relu(mixed, 0.2, inplace=True) @ (of_head * self.att.view(-1)).T
        weights = edges.exp(scores.float())
        return edges.sum((weights @ of_head) * values) / ((edges.sum(weights) + 1e-16) @ of_head) + self.bias


class CrossAttention(nn.Module):
    """Targets attend to their sources. The query is the targets' previous feature, if they have one."""

    def __init__(self, source_width: int, query_width: int | None, heads: int, fused: bool) -> None:
        super().__init__()
        head_width = -(-source_width // heads)
        self.width = head_width * heads
        self.query = (
            nn.Sequential(*norm(query_width), linear_if_needed(query_width, source_width)) if query_width else None
        )
        self.conv: nn.Module
        if fused:
            self.conv = FusedGATv2(source_width, head_width, heads)
        else:
            from torch_geometric.nn import GATv2Conv

            self.conv = GATv2Conv(source_width, head_width, heads=heads, add_self_loops=False)

    def forward(self, sources: Tensor, previous: Tensor | None, edges: Edges) -> Tensor:
        queries = None if self.query is None else self.query(previous)
        if isinstance(self.conv, FusedGATv2):
            return self.conv(sources, queries, edges)
        if queries is None:
            queries = sources.new_zeros(edges.num_targets, sources.shape[1])
        edge_index = torch.stack([torch.arange(len(sources), device=sources.device), edges.target])
        return self.conv((sources, queries), edge_index if edges.mask is None else edge_index[:, edges.mask[:, 0]])
