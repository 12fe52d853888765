"""The size and options of a network. It does not import torch."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

NUM_ALIGNED_FEATURES = 10
NUM_OFF_AXIS_FEATURES = 4
NUM_RECURRENT_FEATURES = 24


@dataclass(frozen=True)
class NetworkConfig:
    """The defaults are the published network."""

    architecture: Literal["gasfm", "dpesfm"] = "gasfm"
    projective: bool = False  # the view head gives a 3 x 4 matrix, not a pose
    num_layers: int = 12
    obs_width: int = 32  # the paper's d_p
    view_width: int = 1024  # d_v
    point_width: int = 64  # d_s
    global_width: int = 2048  # d_g
    num_heads: int = 4
    aligned: bool = False  # read parallax after a panorama fit, and predict offsets from that fit
    gated: bool = False  # embed straight to d_p, and add products to the observation update
    off_axis: bool = False  # also read where each view looks, and how a change of focal length would move the rays
    focal_head: bool = False  # a correction of each view's focal length
    outlier_head: bool = False  # a score for each observation
    twin_head: bool = False  # the probability that the prediction is the scene's depth-reversed twin
    recurrent: bool = False  # read its own estimate and predict a step from it, in many passes

    def __post_init__(self) -> None:
        sizes = (self.num_layers, self.obs_width, self.view_width, self.point_width, self.global_width, self.num_heads)
        if min(sizes) < 1:
            raise ValueError("layers, widths and heads must be 1 or more")
        if self.aligned and self.projective:
            raise ValueError("aligned inputs need calibrated views, so they exclude the projective head")
        if (self.off_axis or self.has_optional_heads) and not (self.aligned and self.architecture == "gasfm"):
            raise ValueError("'off_axis' and the optional heads need the gasfm architecture, with aligned inputs")
        if self.recurrent and (self.aligned or self.projective or self.architecture != "gasfm"):
            raise ValueError("'recurrent' needs the gasfm architecture, and excludes 'aligned' and 'projective'")

    @property
    def has_optional_heads(self) -> bool:
        return self.focal_head or self.outlier_head or self.twin_head

    def with_heads_of(self, other: NetworkConfig) -> NetworkConfig:
        """This network with the optional heads of `other`. The off-axis inputs can be added, but never removed."""
        return replace(
            self,
            off_axis=self.off_axis or other.off_axis,
            focal_head=other.focal_head,
            outlier_head=other.outlier_head,
            twin_head=other.twin_head,
        )

    @property
    def input_width(self) -> int:
        if self.recurrent:
            return NUM_RECURRENT_FEATURES
        return NUM_ALIGNED_FEATURES if self.aligned else 2


COMPACT = NetworkConfig(
    num_layers=6, obs_width=32, view_width=96, point_width=48, global_width=96, aligned=True, gated=True
)
RECURRENT = NetworkConfig(
    num_layers=3, obs_width=32, view_width=64, point_width=32, global_width=32, gated=True, recurrent=True
)
