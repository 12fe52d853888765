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


@dataclass(frozen=True)
class Doubt:
    """Evidence that a model is wrong."""

    kind: str  # links, residuals, lens or uncertainty
    cause: str  # a sentence
    remedy: str  # a sentence
    image_ids: list[int]  # the views concerned
    links: list[tuple[int, int]] = field(default_factory=list)  # pairs of image ids whose matches do not fit
    component: int = 0


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Standard deviations per view (num_views,), from the noise of the tracks alone; NaN where there is no pose."""

    rotation_deg: np.ndarray
    position: np.ndarray  # as a share of the cameras' RMS distance from their middle
    pair_deg: float  # of a typical pair's relative pose, as `evaluate` measures it


@dataclass(frozen=True)
class Georeference:
    """How a model lies in the frame of its position priors: metres east, north and up of the origin."""

    origin: tuple[float, float, float] | None  # WGS84 latitude, longitude and height; None for Cartesian priors
    num_priors: int  # that agree with the model
    num_outliers: int
    horizontal_error_m: float  # the median distance of a camera from its prior
    vertical_error_m: float | None  # None if the heights were left out
    adjusted: bool  # whether the priors also straightened the model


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
    doubts: list[Doubt] = field(default_factory=list)
    uncertainty: Uncertainty | None = None
    scale_from: str | None = None  # rig or priors
    georeference: Georeference | None = None
