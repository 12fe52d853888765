"""What a user can ask of a reconstruction. Free of heavy imports."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Literal, get_args

from gasfm_cli.errors import InputError
from gasfm_cli.frontend.settings import PhotoOptions

if TYPE_CHECKING:
    from gasfm_cli.scene import Tracks

Strategy = Literal["windows", "paper", "single-scene", "single-scene-compact"]
IntrinsicsMode = Literal["auto", "fixed", "refine"]
PrincipalPoint = Literal["auto", "fixed", "free"]

DEFAULT_MAX_ERROR_PX = 4.0


@dataclass(frozen=True)
class Options:
    weights: Path | None = None  # the shipped ones by default
    strategy: Strategy = "windows"
    device: str = "auto"
    seed: int = 0
    intrinsics: IntrinsicsMode = "auto"  # auto: known ones stay fixed, guesses are estimated
    projective: bool = False
    fine_tune: int | None = None  # steps of optimisation on this scene; for single-scene, its whole budget
    max_error_px: float | None = None  # the largest reprojection error of an inlier; None leaves it to gasfm
    principal_point: PrincipalPoint = "auto"  # of cameras that may change; auto frees it as far as the tracks fix it
    gps: bool = True  # if False, no location is read, used or written
    rolling_shutter: bool = True  # if False, every camera is taken to have a global shutter

    @property
    def from_scratch(self) -> bool:
        return self.strategy.startswith("single-scene")

    @property
    def inlier_limit_px(self) -> float:
        return DEFAULT_MAX_ERROR_PX if self.max_error_px is None else self.max_error_px

    def free_cameras(self, tracks: Tracks) -> set[int]:
        """The ids of the cameras whose intrinsics may change."""
        if self.intrinsics == "fixed":
            return set()
        cameras = [camera for camera in tracks.cameras if camera.model != "EQUIRECTANGULAR"]
        return {camera.camera_id for camera in cameras if self.intrinsics == "refine" or not camera.known}

    def __post_init__(self) -> None:
        for name, choices in (
            ("strategy", Strategy),
            ("intrinsics", IntrinsicsMode),
            ("principal_point", PrincipalPoint),
        ):
            allowed = get_args(choices)
            if getattr(self, name) not in allowed:
                raise InputError(f"Unknown {name} '{getattr(self, name)}'. Use one of {', '.join(allowed)}.")
        if not 0 <= self.seed < 2**31 or (self.fine_tune or 0) < 0 or not 0 < self.inlier_limit_px < math.inf:
            raise InputError("--seed must be from 0 to 2147483647, --fine-tune not negative, and --max-error above 0.")
        if self.from_scratch and self.weights is not None:
            raise InputError(
                f"--strategy {self.strategy} starts from random weights. Drop --weights, "
                "or use --strategy paper --fine-tune."
            )


@dataclass(frozen=True)
class Reading:
    """The keywords of `read_tracks`."""

    camera: str | None = None
    camera_per_image: bool = False
    encoding: str | None = None
    rig: Path | None = None


@dataclass(frozen=True)
class SurveyFiles:
    control: Path | None = None  # OpenDroneMap's gcp_list.txt
    positions: Path | None = None  # and its geo.txt


@dataclass(frozen=True)
class Job:
    source: Path | Tracks
    out: Path
    options: Options = Options()
    reading: Reading = Reading()
    images: Path | None = None  # the photos, to colour the points
    text: bool = False
    overwrite: bool = False
    photos: PhotoOptions = field(default_factory=PhotoOptions)  # for a source of photos or a video
    survey: SurveyFiles = SurveyFiles()
    extend: Path | None = None  # a finished model, to which the source's other photos are added
