"""The result for one connected set of views."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pycolmap

from gasfm_cli.scene import Poses, Tracks


@dataclass(frozen=True)
class WindowRecord:
    image_ids: list[int]
    origin: str  # network, mirrored or two-view
    inlier_share: float


@dataclass(frozen=True, eq=False)
class Part:
    tracks: Tracks  # of these views alone, with their final cameras
    model: pycolmap.Reconstruction
    poses: Poses
    origins: np.ndarray  # (num_views,) how each view got its pose
    reasons: np.ndarray  # (num_views,) why a view has none
    windows: list[WindowRecord] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
