"""Triangulate the markers' corners with a finished model's cameras."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from gasfm_cli.frontend.markers.detections import Detections
from gasfm_cli.geometry.triangulation import triangulate
from gasfm_cli.geometry.unprojection import unproject
from gasfm_cli.sfm.model import Model

MIN_PARALLAX_DEG = 2.0
MIN_INLIER_SHARE = 0.5  # of a marker's photos


@dataclass(frozen=True, eq=False)
class Square:
    marker_id: int
    corners: np.ndarray  # (4, 3)
    num_views: int
    side_px: float  # in a typical one of them

    @property
    def edges(self) -> np.ndarray:  # (4, 2, 3)
        return np.stack([self.corners, np.roll(self.corners, -1, axis=0)], axis=1)

    @property
    def sides(self) -> np.ndarray:  # (4,)
        return np.linalg.norm(self.edges[:, 0] - self.edges[:, 1], axis=1)

    @property
    def side(self) -> float:
        return float(self.sides.mean())

    @property
    def skew(self) -> float:
        """The largest relative error of a side or a diagonal, against a square of its size."""
        diagonals = np.linalg.norm(self.corners[:2] - self.corners[2:], axis=1)
        return float(np.abs(np.r_[self.sides, diagonals / np.sqrt(2)] / self.side - 1).max())


@dataclass(frozen=True, eq=False)
class _Sightings:
    """Of one marker."""

    marker_id: int
    views: np.ndarray  # (n,) rising
    corners: np.ndarray  # (n, 4, 2)

    def __getitem__(self, keep: np.ndarray) -> _Sightings:
        return _Sightings(self.marker_id, self.views[keep], self.corners[keep])


def _sightings(model: Model, detections: Mapping[int, Detections]) -> list[_Sightings]:
    by_marker: dict[int, dict[int, np.ndarray]] = {}
    for view in np.flatnonzero(model.poses.registered).tolist():
        found = detections.get(int(model.tracks.image_ids[view]), Detections.none())
        for marker_id, corners in zip(found.ids.tolist(), found.corners, strict=True):
            by_marker.setdefault(marker_id, {})[view] = corners
    return [
        _Sightings(marker_id, np.array(list(by_view)), np.array(list(by_view.values())))
        for marker_id, by_view in sorted(by_marker.items())
    ]


def _fit(model: Model, seen: _Sightings, max_error_px: float) -> tuple[Square | None, np.ndarray]:
    """The square, unless its depth is unknown, and a mask of the sightings that fit."""
    count = len(seen.views)
    if count < 2:
        return None, np.zeros(count, bool)
    xy = seen.corners.transpose(1, 0, 2).reshape(-1, 2)
    tracks = replace(model.tracks, view=np.tile(seen.views, 4), track=np.arange(4).repeat(count), xy=xy, num_tracks=4)
    structure = triangulate(unproject(tracks), model.poses, max_error_px)
    fits = np.asarray(structure.inliers.reshape(4, count).all(axis=0))
    if fits.sum() < 2 or not structure.parallax_deg.min() >= MIN_PARALLAX_DEG:
        return None, fits
    sides_px = np.linalg.norm(seen.corners - np.roll(seen.corners, 1, axis=1), axis=2)[fits]
    corners = structure.points[:, :3] / structure.points[:, 3:]
    return Square(seen.marker_id, corners, int(fits.sum()), float(np.median(sides_px))), fits


def find_squares(
    model: Model, detections: Mapping[int, Detections], max_error_px: float
) -> tuple[list[Square], list[int]]:
    """The markers that can be measured, and the ids of those that do not lie in one place."""
    squares = []
    scattered = []
    for seen in _sightings(model, detections):
        square, fits = _fit(model, seen, max_error_px)
        twin, _ = _fit(model, seen[~fits], max_error_px)
        has_twin = square and twin and np.linalg.norm((square.corners - twin.corners).mean(axis=0)) > square.side / 2
        if has_twin or (len(fits) > 2 and fits.mean() < MIN_INLIER_SHARE):
            scattered.append(seen.marker_id)
        elif square:
            squares.append(square)
    return squares, scattered
