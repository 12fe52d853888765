"""What the network reads of a scene. Free of torch."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gasfm_cli.geometry.compiled import kernel
from gasfm_cli.geometry.panorama import fit_panorama
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.small import dot, median, put, rotate_back, row, solve
from gasfm_cli.network.config import NUM_ALIGNED_FEATURES, NetworkConfig

MIN_OBS_FOR_GLOBAL = 8  # the authors' global update leaves out views with fewer
MIN_RAY_Z = 0.05  # rays of fisheye lenses beyond 87 degrees have no useful place on the image plane


@dataclass(frozen=True, eq=False)
class Features:
    """A scene's input features, and the frame in which an aligned network's offsets apply."""

    rays: Rays
    values: np.ndarray  # (num_obs, input_width)
    turns: np.ndarray  # (num_views, 3, 3) the panorama's rotations
    directions: np.ndarray  # (num_tracks, 3) the panorama's points
    scales: np.ndarray  # (2,) the units of the offsets: of positions, of rotations


@dataclass(frozen=True, eq=False)
class Stack:
    """The features of several scenes end to end, with their views and points numbered through."""

    view: np.ndarray  # (num_obs,)
    point: np.ndarray  # (num_obs,)
    view_scene: np.ndarray  # (num_views,)
    point_scene: np.ndarray  # (num_points,)
    values: np.ndarray
    turns: np.ndarray
    directions: np.ndarray
    scales: np.ndarray  # (num_scenes, 2)

    @classmethod
    def of(cls, scenes: Sequence[Features]) -> Stack:
        num_views, num_points = [s.rays.num_views for s in scenes], [s.rays.num_tracks for s in scenes]
        return cls(
            np.concatenate([s.rays.view + first for s, first in zip(scenes, np.cumsum([0, *num_views]), strict=False)]),
            np.concatenate(
                [s.rays.track + first for s, first in zip(scenes, np.cumsum([0, *num_points]), strict=False)]
            ),
            np.repeat(np.arange(len(scenes)), num_views),
            np.repeat(np.arange(len(scenes)), num_points),
            np.concatenate([s.values for s in scenes]),
            np.concatenate([s.turns for s in scenes]),
            np.concatenate([s.directions for s in scenes]),
            np.stack([s.scales for s in scenes]),
        )

    @property
    def strong(self) -> np.ndarray:  # (num_views,) bool
        return np.bincount(self.view, minlength=len(self.view_scene)) >= MIN_OBS_FOR_GLOBAL


@kernel
def _compress(values: np.ndarray, column: int) -> float:
    """Divide a pair of columns by their median length, which is returned, and rein in outliers."""
    lengths = np.empty(len(values))
    for obs in range(len(values)):
        lengths[obs] = math.hypot(values[obs, column], values[obs, column + 1])
    scale = median(lengths) + 1e-6
    for obs in range(len(values)):
        factor = 1.0 / math.sqrt(scale**2 + (values[obs, column] ** 2 + values[obs, column + 1] ** 2) / 16.0)
        values[obs, column] *= factor
        values[obs, column + 1] *= factor
    return scale


@kernel
def _parallax(
    view: np.ndarray,
    track: np.ndarray,
    rays: np.ndarray,
    track_start: np.ndarray,
    turns: np.ndarray,
    directions: np.ndarray,
) -> tuple[np.ndarray, float, float]:
    """Columns: position (2), parallax (2), parallax less each view's affine flow (2), 3 log scales, 1 / length."""
    values = np.zeros((len(view), NUM_ALIGNED_FEATURES))
    for obs in range(len(view)):
        ray, mean = rotate_back(turns, view[obs], row(rays, obs)), row(directions, track[obs])
        for a in range(2):  # stereographic, so that wide views stay finite
            values[obs, a] = 2.0 * mean[a] / max(1.0 + mean[2], 0.1)
            values[obs, 2 + a] = values[obs, 4 + a] = 2.0 * ray[a] / max(1.0 + ray[2], 0.1) - values[obs, a]
    spread, parallax = _compress(values, 0), _compress(values, 2)
    normal, flow = np.zeros((len(turns), 3, 3)), np.zeros((len(turns), 2, 3))
    for obs in range(len(view)):
        basis = (values[obs, 0], values[obs, 1], 1.0)
        weight = (1.0 - (values[obs, 2] ** 2 + values[obs, 3] ** 2) / 16.0) ** 2
        for b in range(3):
            for a in range(2):
                flow[view[obs], a, b] += weight * basis[b] * values[obs, 4 + a]
            for c in range(3):
                normal[view[obs], b, c] += weight * basis[b] * basis[c] + (1e-3 if b == c else 0.0)
    for i in range(len(turns)):
        n = normal[i]
        for a in range(2):
            put(flow[i], a, solve((n[0, 0], n[1, 0], n[1, 1], n[2, 0], n[2, 1], n[2, 2]), row(flow[i], a)))
    for obs in range(len(view)):
        for a in range(2):
            values[obs, 4 + a] -= dot(row(flow[view[obs]], a), (values[obs, 0], values[obs, 1], 1.0))
    relief = _compress(values, 4)
    for obs in range(len(view)):
        values[obs, 6] = math.log(spread / 0.25)
        values[obs, 7] = 0.7 * math.log(parallax / spread / 0.1 + 1e-2)
        values[obs, 8] = math.log(relief / parallax / 0.5 + 1e-2)
        values[obs, 9] = 4.0 / (track_start[track[obs] + 1] - track_start[track[obs]]) - 1.0
    return values, spread, math.sqrt(min(max(parallax / spread, 1e-3), 1.0))


def image_plane(rays: np.ndarray) -> np.ndarray:
    """Normalised image coordinates (num_obs, 2): the paper's input."""
    return rays[:, :2] / np.maximum(rays[:, 2:], MIN_RAY_Z)


def features_of(rays: Rays, config: NetworkConfig) -> Features:
    if not config.aligned:
        turns = np.tile(np.eye(3), (rays.num_views, 1, 1))
        return Features(rays, image_plane(rays.rays), turns, np.zeros((rays.num_tracks, 3)), np.ones(2))
    turns, directions = fit_panorama(rays)
    values, *scales = _parallax(rays.view, rays.track, rays.rays, rays.track_start, turns, directions)
    return Features(rays, values, turns, directions, np.array(scales))
