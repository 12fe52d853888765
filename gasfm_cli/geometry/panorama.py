"""Turn the views so that their rays agree as if all were taken from one spot.

What is left over is parallax. This removes roll, upside-down views and where the subject lies in
the frame, so a network does not have to learn them.
"""

from __future__ import annotations

import math

import numpy as np

from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.small_matrices import dot, median, minus, nearest_rotation, plus, put, rotate_back, row, unit
from gasfm_cli.runtime.compiled import kernel


@kernel
def _fit_view(
    i: int,
    obs_of_view: np.ndarray,
    track: np.ndarray,
    rays: np.ndarray,
    sums: np.ndarray,
    turns: np.ndarray,
    weight: np.ndarray,
) -> None:
    """Take view i out of `sums`, fit its turn to the other views' mean rays, and put it back."""
    for obs in obs_of_view:
        put(sums, track[obs], plus(row(sums, track[obs]), -weight[obs], rotate_back(turns, i, row(rays, obs))))
    squares, scale = np.empty(len(obs_of_view)), np.inf
    for _ in range(3):
        moment, used = np.zeros((3, 3)), 0
        for obs in obs_of_view:
            target = row(sums, track[obs])
            if dot(target, target) > 1e-12:
                gap = minus(unit(target), rotate_back(turns, i, row(rays, obs)))
                share = 1.0 / (1.0 + dot(gap, gap) / scale)
                for a in range(3):
                    put(moment, a, plus(row(moment, a), share * rays[obs, a], unit(target)))
        nearest_rotation(moment, turns[i])
        for obs in obs_of_view:
            target, weight[obs] = row(sums, track[obs]), 0.0
            if dot(target, target) > 1e-12:
                gap = minus(unit(target), rotate_back(turns, i, row(rays, obs)))
                squares[used] = weight[obs] = dot(gap, gap)
                used += 1
        scale = 4.0 * median(squares[:used]) + 1e-12
    for obs in obs_of_view:
        weight[obs] = 1e-3 + 1.0 / (1.0 + weight[obs] / scale)
        put(sums, track[obs], plus(row(sums, track[obs]), weight[obs], rotate_back(turns, i, row(rays, obs))))


@kernel
def _fit(
    view: np.ndarray, track: np.ndarray, rays: np.ndarray, track_start: np.ndarray, start: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    num_views = len(start) - 1
    turns, sums, weight = np.zeros((num_views, 3, 3)), np.zeros((len(track_start) - 1, 3)), np.zeros(len(view))
    # The order depends on the data alone, so that renumbering the views changes nothing.
    urgency, sequence = np.zeros(num_views), np.empty(num_views, np.int64)
    for obs in range(len(view)):
        urgency[view[obs]] += (track_start[track[obs] + 1] - track_start[track[obs]] + 1e-3 * rays[obs, 0]) * 1e-9
    for step in range(num_views):
        i = 0
        for other in range(num_views):
            if urgency[other] > urgency[i]:
                i = other
        sequence[step], urgency[i] = i, -np.inf
        for obs in order[start[i] : start[i + 1]]:
            if dot(row(sums, track[obs]), row(sums, track[obs])) == 0.0:
                for other in range(track_start[track[obs]], track_start[track[obs] + 1]):
                    urgency[view[other]] += 1.0
        _fit_view(i, order[start[i] : start[i + 1]], track, rays, sums, turns, weight)
    for _ in range(3):
        for step in range(num_views):
            i = int(sequence[step])
            _fit_view(i, order[start[i] : start[i + 1]], track, rays, sums, turns, weight)
    # The gauge: z is the mean ray, and x is as near to the cameras' x axes as it can be.
    forward, right = (0.0, 0.0, 1e-9), (1e-9, 0.0, 0.0)
    for j in range(len(sums)):
        forward = plus(forward, 1.0, unit(row(sums, j)))
    for step in range(num_views):
        right = plus(right, 1.0 + 1.0 / math.sqrt(1.0 + step), row(turns[sequence[step]], 0))
    forward = unit(forward)
    axes, gauge = np.zeros((3, 3)), np.empty((3, 3))
    put(axes, 0, unit(plus(right, -dot(right, forward), forward)))
    put(axes, 2, forward)
    nearest_rotation(axes, gauge)
    flat = turns.reshape(3 * num_views, 3)
    for vectors in (flat, sums):
        for j in range(len(vectors)):
            vector = unit(row(vectors, j))
            put(vectors, j, (dot(row(gauge, 0), vector), dot(row(gauge, 1), vector), dot(row(gauge, 2), vector)))
    return turns, sums


def fit_panorama(rays: Rays) -> tuple[np.ndarray, np.ndarray]:
    """Robust `cam_from_world` rotations (num_views, 3, 3) and each track's direction (num_tracks, 3)."""
    return _fit(rays.view, rays.track, rays.rays, rays.track_start, *rays.by_view)
