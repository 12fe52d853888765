"""The bipartite graphs that attention runs on. Every kind of feature is a flat list; indices link them.

Sums over edges are taken in float32 or better. A GPU rounds after every addition, and in bfloat16 a sum stops
growing once it is 256 times its terms.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor


def _at_least_float32(features: Tensor) -> Tensor:
    return features.to(torch.promote_types(features.dtype, torch.float32))


@dataclass(frozen=True, eq=False)
class Edges:
    """Each source belongs to one target."""

    target: Tensor  # (num_sources,)
    num_targets: int
    mask: Tensor | None = None  # (num_sources, 1) bool: the sources that count in their target's sum

    def to_sources(self, features: Tensor) -> Tensor:
        """Each source's copy of its target's features. Its gradient is a sum over edges."""
        return _at_least_float32(features).index_select(0, self.target).to(features.dtype)

    def sum(self, features: Tensor) -> Tensor:
        features = _at_least_float32(features if self.mask is None else features * self.mask)
        index = self.target[:, None].expand_as(features)
        return features.new_zeros(self.num_targets, features.shape[1]).scatter_add_(0, index, features)

    def mean(self, features: Tensor) -> Tensor:
        return self.sum(features) / self.sum(torch.ones_like(features[:, :1])).clamp(min=1)

    def exp(self, scores: Tensor) -> Tensor:
        """The numerators of a softmax over each target's sources."""
        scores = scores if self.mask is None else scores.masked_fill(~self.mask, -1e4)
        top = scores.new_full((self.num_targets, scores.shape[1]), -torch.inf)
        top.scatter_reduce_(0, self.target[:, None].expand_as(scores), scores.detach(), "amax")
        return (scores - self.to_sources(top)).exp_()


@dataclass(frozen=True, eq=False)
class Graph:
    """One or more scenes."""

    obs_to_view: Edges
    obs_to_point: Edges
    view_to_scene: Edges
    point_to_scene: Edges
    observed_view_to_scene: Edges  # only the views with MIN_OBS_FOR_GLOBAL observations or more
    obs_to_scene: Edges
