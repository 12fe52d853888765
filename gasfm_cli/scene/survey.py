"""Control points, and the frame in which surveyed coordinates are held."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

Triple = tuple[float, float, float]


@dataclass(frozen=True)
class WorldFrame:
    """With an `origin`, the axes are east, north and up of it, in metres. Without, they are the user's own."""

    coordinate_system: str  # of the input, as it names it
    origin: Triple | None  # WGS84 latitude, longitude and height
    origin_coordinates: Triple  # the frame's (0, 0, 0) in `coordinate_system`, with easting or longitude first


@dataclass(frozen=True, eq=False)
class Control:
    """Points of known position, and their marks in the images."""

    frame: WorldFrame
    labels: tuple[str, ...]  # (num_points,)
    position: np.ndarray  # (num_points, 3) in `frame`; an unknown height is NaN
    is_check: np.ndarray  # (num_points,) bool: it is only measured
    mark_point: np.ndarray  # (num_marks,) index of the point, rising
    mark_image: tuple[str, ...]  # (num_marks,) the image's name, as the tracks have it
    mark_xy: np.ndarray  # (num_marks, 2) COLMAP's pixels
    mark_line: np.ndarray  # (num_marks,) in the user's file


@dataclass(frozen=True)
class ControlPoint:
    """Lengths are in the model's unit and along its axes. What is unknown is None."""

    label: str
    role: str  # control, check, rejected or not located
    position: list[float | None]  # as surveyed
    error: list[float | None]  # where its marks meet, less `position`
    num_marks: int  # that were used
    mark_error_px: float | None  # their mean reprojection error
    pixel_size: float | None  # the length that a pixel covers at the point

    @property
    def distance(self) -> float:
        return math.hypot(*(value or 0.0 for value in self.error))


@dataclass(frozen=True)
class ControlSummary:
    """How a model fits its control points."""

    points: list[ControlPoint]
    control_rms: float | None  # of the errors' lengths
    check_rms: float | None
    undetermined: list[str]  # of scale, heading, tilt, roll and height
    adjusted: bool  # whether the points also straightened the model
