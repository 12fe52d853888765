"""The one Model that every stage takes and returns."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property

import numpy as np
import pycolmap

from gasfm_cli.geometry.camera.intrinsics import Intrinsics, Observations
from gasfm_cli.geometry.triangulation import Structure, triangulate
from gasfm_cli.optim.bundle.control import ControlledBundle, ControlTerm
from gasfm_cli.optim.bundle.rolling_shutter import Shutters
from gasfm_cli.optim.bundle.solver import Bundle, BundleOptions, Estimate
from gasfm_cli.scene import Finding, Poses, Severity, Tracks
from gasfm_cli.scene.survey import ControlSummary, WorldFrame
from gasfm_cli.sfm.calibration.cameras import Calibration


class Origin(StrEnum):
    """Where a pose came from."""

    NETWORK = "network"
    MIRRORED = "mirrored"  # the network's prediction with its depth reversed
    TWO_VIEW = "two-view"
    KEYFRAME = "keyframe"  # a view nearby that is nearly the same
    ABSOLUTE_POSE = "absolute pose"
    RIG = "rig"
    KEPT = "kept"  # from the model that was extended
    TRACKED = "tracked"  # points followed from the keyframes on both sides


@dataclass(frozen=True)
class WindowRecord:
    image_ids: list[int]
    origin: str  # network, mirrored or two-view
    inlier_share: float


@dataclass(frozen=True, eq=False)
class ViewChecks:
    """What the last check of the poses found."""

    reasons: np.ndarray  # (num_views,) the FindingKind that says why a view has no pose, or None
    inlier_share: np.ndarray  # (num_views,) of its observations in tracks that another posed view sees
    typical_share: float  # the posed views' median


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The least-squares problem whose optimum a refined model is."""

    obs: np.ndarray  # the indices of the model's observations that are in it
    tracks: np.ndarray  # and those of their tracks
    observations: Observations  # the same observations, with their tracks numbered from 0
    track_weights: np.ndarray
    options: BundleOptions  # with the loss that suits the noise
    control: ControlTerm | None = None  # once control points have straightened the model

    @cached_property
    def bundle(self) -> Bundle:
        if self.control is not None:
            return ControlledBundle(self.observations, self.track_weights, self.control)
        return Bundle(self.observations, self.track_weights)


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
class Model:
    """Cameras, poses and points of one connected set of views. A stage returns a changed copy."""

    tracks: Tracks  # as they are used: without static tracks and false pairs
    calibration: Calibration  # what may change about the cameras
    observations: Observations  # those of `tracks`, less any `shutter_shifts`, through the present intrinsics
    poses: Poses
    structure: Structure  # the points, and which observations fit them
    origins: np.ndarray  # (num_views,) the Origin of each pose
    checks: ViewChecks
    findings: tuple[Finding, ...] = ()
    windows: tuple[WindowRecord, ...] = ()  # that the first poses came from
    broken_links: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), int))  # matched views that do not fit
    adjustment: Adjustment | None = None  # from `refine` on
    shutter_shifts: np.ndarray | None = None  # (num_obs, 2) by which a rolling shutter moved the pixels of `tracks`
    shutters: Shutters | None = None  # that those shifts come from
    uncertainty: Uncertainty | None = None  # from `validate` on
    scale_from: str | None = None  # rig, priors or control
    georeference: Georeference | None = None
    frame: WorldFrame | None = None  # from positions or control points
    control: ControlSummary | None = None
    colmap: pycolmap.Reconstruction | None = None  # from `adjust_with_colmap`; this is what is written

    @classmethod
    def without_poses(cls, tracks: Tracks, calibration: Calibration, intrinsics: Intrinsics | None = None) -> Model:
        num_views = tracks.num_views
        no_points = Structure(
            points=np.full((tracks.num_tracks, 4), np.nan),
            errors_px=np.full(tracks.num_obs, np.nan),
            inliers=np.zeros(tracks.num_obs, bool),
            parallax_deg=np.zeros(tracks.num_tracks),
        )
        return cls(
            tracks=tracks,
            calibration=calibration,
            observations=calibration.measure(tracks, intrinsics),
            poses=Poses.unknown(num_views),
            structure=no_points,
            origins=np.full(num_views, None),
            checks=ViewChecks(np.full(num_views, None), np.zeros(num_views), typical_share=1.0),
        )

    @property
    def intrinsics(self) -> Intrinsics:
        return self.observations.intrinsics

    @property
    def is_fixed(self) -> np.ndarray:
        """(num_views,) the views of a finished model that is being extended."""
        fixed_views = self.intrinsics.fixed_views
        return np.zeros(self.tracks.num_views, bool) if fixed_views is None else fixed_views

    @property
    def num_registered(self) -> int:
        return int(self.poses.registered.sum())

    @property
    def is_doubtful(self) -> bool:
        return any(finding.severity == Severity.DOUBT for finding in self.findings)

    @property
    def problem(self) -> Adjustment:
        if self.adjustment is None:
            raise ValueError("this stage needs a model that `refine` has adjusted")
        return self.adjustment

    @property
    def reconstruction(self) -> pycolmap.Reconstruction:
        if self.colmap is None:
            raise ValueError("this needs a model that `adjust_with_colmap` has finished")
        return self.colmap

    @property
    def estimate(self) -> Estimate:
        """The unknowns of the adjustment, as the solver takes them."""
        return Estimate(self.poses.cam_from_world, self.structure.points[self.problem.tracks], self.intrinsics)

    def points_of(self, view: int) -> tuple[np.ndarray, np.ndarray]:
        """The pixels (n, 2) and the points (n, 3) of a view's inliers."""
        obs = self.observations.obs_of(view)
        obs = obs[self.structure.inliers[obs]]
        return self.observations.xy[obs], self.structure.points[self.observations.track[obs], :3]

    def project(self, view: int, points: np.ndarray) -> np.ndarray:
        """(n, 2) the pixels of points (n, 3) in a view."""
        homogeneous = np.column_stack([points, np.ones(len(points))])
        return Estimate(self.poses.cam_from_world, homogeneous, self.intrinsics).pixels_in(view)

    def with_estimate(self, estimate: Estimate) -> Model:
        """With the poses, intrinsics and points that the solver found for the adjustment."""
        points = np.full_like(self.structure.points, np.nan)
        points[self.problem.tracks] = estimate.points
        errors_px = np.full_like(self.structure.errors_px, np.nan)
        errors_px[self.problem.obs] = np.hypot(*estimate.residuals(self.problem.observations).T)
        return replace(
            self,
            observations=self.observations.with_intrinsics(estimate.intrinsics),
            poses=Poses.from_matrices(estimate.cameras),
            structure=replace(self.structure, points=points, errors_px=errors_px, inliers=~np.isnan(errors_px)),
        )

    def with_intrinsics(self, intrinsics: Intrinsics) -> Model:
        """The points stay as they are until `with_poses`."""
        return replace(self, observations=self.observations.with_intrinsics(intrinsics))

    def with_poses(self, poses: Poses, max_error_px: float) -> Model:
        """With these poses, and the points triangulated from them."""
        structure = triangulate(self.observations, poses, max_error_px)
        return replace(self, poses=poses, structure=structure, adjustment=None)

    def with_findings(self, *findings: Finding) -> Model:
        return replace(self, findings=(*self.findings, *findings))

    def summary(self) -> str:
        """For the log."""
        inliers = self.structure.inliers
        return (
            f"{self.num_registered} of {self.tracks.num_views} views have a pose, {inliers.sum():,} of "
            f"{len(inliers):,} observations fit, and their median error is {median_error_px(self.structure):.2f} px"
        )


def median_error_px(structure: Structure) -> float:
    """Of a sample of the inliers."""
    errors_px = structure.errors_px[structure.inliers]
    return float(np.median(errors_px[:: len(errors_px) // 5000 + 1])) if len(errors_px) else np.inf
