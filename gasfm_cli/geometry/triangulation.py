"""Points from posed rays: robustly, and by the paper's direct linear transform."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gasfm_cli.geometry.rays import Rays, over_tracks
from gasfm_cli.geometry.small_matrices import (
    Vector,
    add_outer,
    dot,
    minus,
    plus,
    put,
    rotate_back,
    row,
    scaled,
    solve,
    unit,
)
from gasfm_cli.runtime.compiled import inlined, kernel
from gasfm_cli.scene import Poses

MAX_PAIRS_TRIED = 40
FAR = 1e4  # baselines away: where a point goes whose rays do not meet in front


@dataclass(frozen=True, eq=False)
class Structure:
    points: np.ndarray  # (num_tracks, 4) ending in 1; NaN where fewer than two views have a pose
    errors_px: np.ndarray  # (num_obs,) NaN where there is no pose or no point
    inliers: np.ndarray  # (num_obs,) bool; a track has none, or two or more
    parallax_deg: np.ndarray  # (num_tracks,) about the widest angle between inlier rays


@inlined
def _intersect(origins: np.ndarray, directions: np.ndarray, weights: np.ndarray, count: int) -> Vector:
    """The point nearest to the weighted rays, or a far one if that lies behind them."""
    h, rhs, mean = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0), (0.0, 0.0, 0.0), (0.0, 0.0, 0.0)
    total, baseline, middle = 1e-300, 0.0, (0.0, 0.0, 0.0)
    for a in range(count):
        if weights[a] > 0.0:
            o, d = minus(row(origins, a), row(origins, 0)), row(directions, a)
            h, rhs = add_outer(h, -weights[a], d), plus(rhs, weights[a], plus(o, -dot(o, d), d))
            total, baseline = total + weights[a], max(baseline, dot(o, o))
            mean, middle = plus(mean, weights[a], d), plus(middle, weights[a], o)
    x = solve((h[0] + total, h[1], h[2] + total, h[3], h[4], h[5] + total), rhs)
    if dot(mean, mean) > 0.9 * total * total and dot(plus(x, -1.0 / total, middle), mean) <= 1e-3 * total * math.sqrt(
        baseline
    ):
        x = scaled(unit(mean), FAR * math.sqrt(baseline) + 1e-6)
    return plus(x, 1.0, row(origins, 0))


@inlined
def _score(
    x: Vector,
    origins: np.ndarray,
    directions: np.ndarray,
    focals: np.ndarray,
    count: int,
    limit: float,
    squares: np.ndarray,
) -> float:
    """The sum of squared errors, each cut off at `limit`. Fills `squares`."""
    total = 0.0
    for a in range(count):
        gap = minus(unit(minus(x, row(origins, a))), row(directions, a))
        squares[a] = dot(gap, gap) * focals[a] ** 2
        total += min(squares[a], limit)
    return total


@kernel
def _triangulate(
    data: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    rotations: np.ndarray,
    centres: np.ndarray,
    max_error_px: float,
    out: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    low: int,
    high: int,
) -> None:
    (track_start, view, rays, focal), (points, errors, inliers, parallax) = data, out
    size, limit = len(centres), max_error_px**2
    origins, directions, which = np.empty((size, 3)), np.empty((size, 3)), np.empty(size, np.int64)
    focals, weights, squares = np.empty(size), np.empty(size), np.empty(size)
    for j in range(low, high):
        count = 0
        for obs in range(track_start[j], track_start[j + 1]):
            if not math.isnan(centres[view[obs], 0]):
                put(origins, count, row(centres, view[obs]))
                put(directions, count, rotate_back(rotations, view[obs], row(rays, obs)))
                focals[count], which[count] = focal[view[obs]], obs
                count += 1
        if count < 2:
            continue
        # Hypothesis 0 uses all rays. While some disagree, the others start from pairs.
        best, best_score, best_support = (0.0, 0.0, 0.0), np.inf, 0
        for hypothesis in range(1 + min(MAX_PAIRS_TRIED, count * (count - 1) // 2) * (count > 2)):
            for a in range(count):
                weights[a] = 1.0 * (hypothesis == 0)
            if hypothesis:
                a = (hypothesis - 1) % count if count <= 8 else hypothesis * 7919 % count
                weights[a] = weights[(a + max(count // 2 - (hypothesis - 1) // count, 1)) % count] = 1.0
            for round_ in range(3):
                x = _intersect(origins, directions, weights, count)
                score, support = _score(x, origins, directions, focals, count, limit, squares), 0
                for a in range(count):
                    offset, near = minus(x, row(origins, a)), squares[a] < limit
                    support += near
                    trusted = near or (hypothesis == 0 and round_ == 0)
                    weights[a] = trusted * focals[a] ** 2 / (dot(offset, offset) + 1e-100)
                improved = score < best_score
                if improved:
                    best, best_score, best_support = x, score, support
                if (
                    not improved
                    or (support < 2 and round_ + hypothesis)
                    or (support == count and score < 0.1 * limit * count)
                ):
                    break
            if best_support == count or (hypothesis >= 4 and best_support >= 4 and 2 * best_support > count):
                break
        _score(best, origins, directions, focals, count, limit, squares)
        points[j, 0], points[j, 1], points[j, 2], points[j, 3] = best[0], best[1], best[2], 1.0
        extreme, widest = (0.0, 0.0, 0.0), 0.0
        for _ in range(2):  # the ray furthest from the first, then the one furthest from that
            anchor = extreme
            for a in range(count):
                errors[which[a]] = math.sqrt(squares[a])
                if squares[a] < limit and best_support >= 2:
                    inliers[which[a]] = True
                    direction = unit(minus(best, row(origins, a)))
                    anchor = direction if dot(anchor, anchor) == 0.0 else anchor
                    chord = dot(minus(direction, anchor), minus(direction, anchor))
                    if chord >= widest:
                        extreme, widest = direction, chord
        parallax[j] = math.degrees(2.0 * math.asin(min(math.sqrt(widest) / 2.0, 1.0)))


def triangulate(rays: Rays, poses: Poses, max_error_px: float) -> Structure:
    """For each track, the point on which most of its posed rays agree."""
    out = (
        np.full((rays.num_tracks, 4), np.nan),
        np.full(rays.num_obs, np.nan),
        np.zeros(rays.num_obs, bool),
        np.zeros(rays.num_tracks),
    )
    data = (rays.track_start, rays.view, rays.rays, rays.focal_px)
    rotations, centres = np.ascontiguousarray(poses.rotations), np.ascontiguousarray(poses.centres)
    over_tracks(rays, lambda *span: _triangulate(data, rotations, centres, float(max_error_px), out, *span))
    return Structure(*out)


@kernel
def _parallax(view: np.ndarray, track_start: np.ndarray, centres: np.ndarray, points: np.ndarray) -> np.ndarray:
    chords = np.zeros(len(points))
    for j in range(len(points)):
        for obs in range(track_start[j] + 1, track_start[j + 1]):
            first = unit(minus(row(points, j), row(centres, view[track_start[j]])))
            gap = minus(unit(minus(row(points, j), row(centres, view[obs]))), first)
            chords[j] = max(chords[j], math.sqrt(dot(gap, gap)))
    return chords


def parallax_deg(rays: Rays, poses: Poses, points: np.ndarray) -> np.ndarray:
    """(num_tracks,) about the widest angle at each point between its first view and another."""
    return np.degrees(_parallax(rays.view, rays.track_start, np.ascontiguousarray(poses.centres), points))


def triangulate_dlt(rays: Rays, cameras: np.ndarray) -> np.ndarray:
    """Homogeneous unit points (num_tracks, 4) for any 3 x 4 cameras; NaN for a track with under two rays."""
    per_obs = cameras[rays.view]
    rows = rays.rays[:, :2, None] * per_obs[:, 2:] - rays.rays[:, 2:, None] * per_obs[:, :2]
    normal, lengths = np.zeros((rays.num_tracks, 4, 4)), np.diff(rays.track_start)
    normal[lengths > 0] = np.add.reduceat(rows.transpose(0, 2, 1) @ rows, rays.track_start[:-1][lengths > 0])
    return np.where((lengths >= 2)[:, None], np.linalg.eigh(normal)[1][:, :, 0], np.nan)


def reprojection_errors_px(rays: Rays, cameras: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(num_obs,) in the undistorted image, for homogeneous points on either side of the camera."""
    local = np.einsum("kab,kb->ka", cameras[rays.view], points[rays.track])
    with np.errstate(all="ignore"):
        gap = local[:, :2] / local[:, 2:] - rays.rays[:, :2] / rays.rays[:, 2:]
    return np.linalg.norm(gap, axis=1) * rays.focal_px[rays.view]
