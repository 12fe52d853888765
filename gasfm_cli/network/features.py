"""The network's input features. It does not import torch.

An aligned network first fits a panorama to the views, as if the camera had only rotated. Its inputs describe what that
fit leaves over, and three median lengths set their scale:

- `spread`: of the points' positions in the panorama;
- `parallax`: of the offsets from each point to its observations;
- `nonplanar_parallax`: of those offsets, less the affine flow of each view, which a plane would explain.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gasfm_cli.geometry.panorama import fit_panorama
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.small_matrices import Vector, dot, median, put, rotate_back, row, solve, unit
from gasfm_cli.network.config import NUM_ALIGNED_FEATURES, NUM_OFF_AXIS_FEATURES, NetworkConfig
from gasfm_cli.runtime.compiled import inlined, kernel

MIN_OBS_FOR_GLOBAL = 8  # the authors' global update leaves out views with fewer
MIN_RAY_Z = 0.05  # rays of fisheye lenses beyond 87 degrees have no useful place on the image plane


@dataclass(frozen=True, eq=False)
class Features:
    """A scene's input features, and the frame in which an aligned network's offsets apply."""

    rays: Rays
    values: np.ndarray  # (num_obs, input_width), and then the off-axis features if the network reads them
    panorama_rotations: np.ndarray  # (num_views, 3, 3)
    directions: np.ndarray  # (num_tracks, 3) the panorama's points
    scales: np.ndarray  # (2,) the units of the offsets: of positions, of rotations


@dataclass(frozen=True, eq=False)
class Stack:
    """The features of several scenes, concatenated, with one numbering of all their views and points."""

    view: np.ndarray  # (num_obs,)
    point: np.ndarray  # (num_obs,)
    view_scene: np.ndarray  # (num_views,)
    point_scene: np.ndarray  # (num_points,)
    values: np.ndarray
    panorama_rotations: np.ndarray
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
            np.concatenate([s.panorama_rotations for s in scenes]),
            np.concatenate([s.directions for s in scenes]),
            np.stack([s.scales for s in scenes]),
        )

    @property
    def is_well_observed(self) -> np.ndarray:  # (num_views,) bool
        return np.bincount(self.view, minlength=len(self.view_scene)) >= MIN_OBS_FOR_GLOBAL


@kernel
def _compress(values: np.ndarray, column: int) -> float:
    """Divide a pair of columns by their median length, which is returned, and limit outliers to a length of 4."""
    lengths = np.empty(len(values))
    for obs in range(len(values)):
        lengths[obs] = math.hypot(values[obs, column], values[obs, column + 1])
    scale = median(lengths) + 1e-6
    for obs in range(len(values)):
        factor = 1.0 / math.sqrt(scale**2 + (values[obs, column] ** 2 + values[obs, column + 1] ** 2) / 16.0)
        values[obs, column] *= factor
        values[obs, column + 1] *= factor
    return scale


@inlined
def _stereographic(ray: Vector, axis: int) -> float:
    """Unlike the image plane, it keeps wide views finite."""
    return 2.0 * ray[axis] / max(1.0 + ray[2], 0.1)


@kernel
def _remove_affine_flow(values: np.ndarray, column: int, view: np.ndarray, num_views: int) -> None:
    """Subtract from two columns their affine fit to the position, per view. Large parallax gets a low weight."""
    normal, flow = np.zeros((num_views, 3, 3)), np.zeros((num_views, 2, 3))
    for obs in range(len(view)):
        basis = (values[obs, 0], values[obs, 1], 1.0)
        weight = (1.0 - (values[obs, 2] ** 2 + values[obs, 3] ** 2) / 16.0) ** 2
        for b in range(3):
            for a in range(2):
                flow[view[obs], a, b] += weight * basis[b] * values[obs, column + a]
            for c in range(3):
                normal[view[obs], b, c] += weight * basis[b] * basis[c] + (1e-3 if b == c else 0.0)
    for i in range(num_views):
        n = normal[i]
        for a in range(2):
            put(flow[i], a, solve((n[0, 0], n[1, 0], n[1, 1], n[2, 0], n[2, 1], n[2, 2]), row(flow[i], a)))
    for obs in range(len(view)):
        for a in range(2):
            values[obs, column + a] -= dot(row(flow[view[obs]], a), (values[obs, 0], values[obs, 1], 1.0))


@kernel
def _parallax(
    view: np.ndarray,
    track: np.ndarray,
    rays: np.ndarray,
    track_start: np.ndarray,
    panorama_rotations: np.ndarray,
    directions: np.ndarray,
    width: int,
) -> tuple[np.ndarray, float, float, float]:
    """Columns: position (2), parallax (2), parallax less each view's affine flow (2), 3 log scales, 1 / length."""
    values = np.zeros((len(view), width))
    for obs in range(len(view)):
        ray, mean = rotate_back(panorama_rotations, view[obs], row(rays, obs)), row(directions, track[obs])
        for a in range(2):
            values[obs, a] = _stereographic(mean, a)
            values[obs, 2 + a] = values[obs, 4 + a] = _stereographic(ray, a) - values[obs, a]
    spread, parallax = _compress(values, 0), _compress(values, 2)
    _remove_affine_flow(values, 4, view, len(panorama_rotations))
    nonplanar_parallax = _compress(values, 4)
    for obs in range(len(view)):
        values[obs, 6] = math.log(spread / 0.25)
        values[obs, 7] = 0.7 * math.log(parallax / spread / 0.1 + 1e-2)
        values[obs, 8] = math.log(nonplanar_parallax / parallax / 0.5 + 1e-2)
        values[obs, 9] = 4.0 / (track_start[track[obs] + 1] - track_start[track[obs]]) - 1.0
    return values, spread, parallax, nonplanar_parallax


@kernel
def _fill_off_axis(
    values: np.ndarray,
    view: np.ndarray,
    rays: np.ndarray,
    track_start: np.ndarray,
    panorama_rotations: np.ndarray,
    spread: float,
    nonplanar_parallax: float,
) -> None:
    """Columns: the view's optical axis (2), and what a longer focal length would add to the nonplanar parallax (2)."""
    axis = NUM_ALIGNED_FEATURES  # the first of two columns, as is `change`
    change = NUM_ALIGNED_FEATURES + 2
    step = 0.01  # of the focal length, for a finite difference
    for obs in range(len(view)):
        ray = row(rays, obs)
        before = rotate_back(panorama_rotations, view[obs], ray)
        after = rotate_back(panorama_rotations, view[obs], unit((ray[0], ray[1], ray[2] * (1.0 + step))))
        for a in range(2):
            values[obs, axis + a] = math.asinh(_stereographic(row(panorama_rotations[view[obs]], 2), a) / spread)
            values[obs, change + a] = (_stereographic(after, a) - _stereographic(before, a)) / step
    for j in range(len(track_start) - 1):
        for a in range(2):
            total = weights = 1e-9
            for obs in range(track_start[j], track_start[j + 1]):
                weight = (1.0 - (values[obs, 2] ** 2 + values[obs, 3] ** 2) / 16.0) ** 2
                total, weights = total + weight * values[obs, change + a], weights + weight
            for obs in range(track_start[j], track_start[j + 1]):
                values[obs, change + a] -= total / weights
    _remove_affine_flow(values, change, view, len(panorama_rotations))
    for obs in range(len(view)):
        for a in range(2):
            values[obs, change + a] = math.asinh(values[obs, change + a] / nonplanar_parallax)


def image_plane(rays: np.ndarray) -> np.ndarray:
    """Normalised image coordinates (num_obs, 2): the paper's input."""
    return rays[:, :2] / np.maximum(rays[:, 2:], MIN_RAY_Z)


def features_of(rays: Rays, config: NetworkConfig) -> Features:
    if not config.aligned:
        panorama_rotations = np.tile(np.eye(3), (rays.num_views, 1, 1))
        return Features(rays, image_plane(rays.rays), panorama_rotations, np.zeros((rays.num_tracks, 3)), np.ones(2))
    panorama_rotations, directions = fit_panorama(rays)
    width = NUM_ALIGNED_FEATURES + config.off_axis * NUM_OFF_AXIS_FEATURES
    values, spread, parallax, nonplanar_parallax = _parallax(
        rays.view, rays.track, rays.rays, rays.track_start, panorama_rotations, directions, width
    )
    if config.off_axis:
        _fill_off_axis(values, rays.view, rays.rays, rays.track_start, panorama_rotations, spread, nonplanar_parallax)
    rotation_scale = math.sqrt(min(max(parallax / spread, 1e-3), 1.0))
    return Features(rays, values, panorama_rotations, directions, np.array([spread, rotation_scale]))
