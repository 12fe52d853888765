"""Fit a fundamental matrix and a homography to matches, by RANSAC with local optimisation.

The surest matches come first and are sampled first, as in Chum and Matas's PROSAC. A model's cost is the sum of its
squared errors, each cut off at the limit of an inlier.

Seven matches of which five lie on a plane can give an F that fits the whole plane, whatever the other two are. So F is
also sought from the homography and two matches off its plane, as in Chum, Werner and Matas's DEGENSAC.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gasfm_cli.frontend.matching.two_view_models import (
    EPIPOLAR,
    PARALLAX,
    PLANAR,
    minimal_models,
    refit,
    squared_errors,
)
from gasfm_cli.runtime.compiled import inlined, kernel

CONFIDENCE = 0.999
MIN_TRIALS = 10
EPIPOLAR_TRIALS = 400  # few, since the surest matches are sampled first
PLANAR_TRIALS = 20  # enough to find a homography that explains most of F's inliers
PARALLAX_TRIALS = 200
SAMPLED_SHARE = 0.4  # samples come from this share of the matches, the surest; fewer would too often lie on one plane
MIN_SAMPLED = 40
MIN_POOL = 10  # the first samples come from so many
REFITS = 5  # at most, of each sampled model that is the best so far
FIRST_REFIT_REACH = 2.0  # in limits, since a model from a few matches misses many of its inliers narrowly
DOMINANT_SHARE = 0.5  # of F's inliers, from which on a plane may have misled it
OFF_PLANE = 2.0  # in limits; the parallax of a nearer match says too little about the epipole


class _Best(NamedTuple):
    """The best model so far, which `_improve` overwrites."""

    model: np.ndarray  # (9,)
    errors: np.ndarray  # (num_matches,) squared


@inlined
def _cost(errors: np.ndarray, limit: float) -> float:
    cut_off = np.float32(limit)
    total = np.float32(0)
    for i in range(len(errors)):
        total += errors[i] if errors[i] < cut_off else cut_off
    return float(total)


@inlined
def _draw(pool: np.ndarray, pool_size: int, state: np.uint64, sample: np.ndarray) -> np.uint64:
    """Different ones of the first of the `pool`, by Knuth's linear congruential generator. Returns its next state."""
    num_drawn = 0
    while num_drawn < len(sample):
        state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        sample[num_drawn] = pool[np.int64(state >> np.uint64(32)) * pool_size >> 32]
        is_new = True
        for i in range(num_drawn):
            is_new &= sample[i] != sample[num_drawn]
        num_drawn += is_new
    return state


@kernel
def _improve(
    best: _Best,
    kind: int,
    points: np.ndarray,
    limit: float,
    pool: np.ndarray,
    max_trials: int,
    seed: int,
    plane: np.ndarray,
) -> None:
    """Sample models from the matches in `pool`. `limit` is squared, and only PARALLAX reads the homography `plane`."""
    sample = np.empty(7 if kind == EPIPOLAR else 4 if kind == PLANAR else 2, np.int64)
    models = np.empty((3, 9), np.float64)
    scratch = np.empty((9, 9), np.float64)
    errors = np.empty(len(best.errors), np.float32)
    equations = np.empty((9, 2 * len(errors)), np.float64)
    best_cost = _cost(best.errors, limit)
    best_sampled_cost = np.inf
    trials_needed = np.inf
    state = np.uint64(seed)
    for trial in range(max_trials if len(pool) >= len(sample) else 0):
        if trial >= MIN_TRIALS and trial >= trials_needed:
            break
        state = _draw(pool, min(MIN_POOL + int(len(pool) * math.sqrt(trial / max_trials)), len(pool)), state, sample)
        for root in range(minimal_models(kind, points, sample, plane, scratch, models)):
            model = models[root]
            cost_to_beat = best_sampled_cost
            for refits in range(REFITS + 1):
                squared_errors(kind, points, model, errors)
                cost = _cost(errors, limit)
                if cost < best_cost:
                    best_cost = cost
                    for i in range(9):
                        best.model[i] = model[i]
                    for i in range(len(errors)):
                        best.errors[i] = errors[i]
                if cost >= cost_to_beat or refits == REFITS:
                    break
                if refits == 0:
                    best_sampled_cost = cost
                cost_to_beat = cost - limit if refits else np.inf
                reach = 1.0 if refits else FIRST_REFIT_REACH**2
                refit(kind, points, errors, reach * limit, equations, scratch, model)
            if refits:
                num_inliers = 0
                for i in pool:
                    num_inliers += best.errors[i] < limit
                clean_share = math.pow(num_inliers / len(pool), float(len(sample)))
                trials_needed = math.log(1 - CONFIDENCE) / math.log(1 - min(max(clean_share, 1e-9), CONFIDENCE))


def num_sampled(num_matches: int) -> int:
    return min(max(MIN_SAMPLED, round(SAMPLED_SHARE * num_matches)), num_matches)


@dataclass(frozen=True, eq=False)
class Fit:
    matrix: np.ndarray | None  # (3, 3) in pixels, or None where the matches determine none
    inliers: np.ndarray  # (num_matches,) bool
    num_inliers: int


def _fit(best: _Best, limit: float, left: np.ndarray, right: np.ndarray) -> Fit:
    inliers = best.errors < limit
    count = int(np.count_nonzero(inliers))
    return Fit(left @ best.model.reshape(3, 3) @ right if count else None, inliers, count)


def fit_two_views(xy: np.ndarray, max_error_px: float, seed: int) -> tuple[Fit, Fit]:
    """F and H of the matches `xy` (4, num_matches) float32: x and y in the first photo, then in the second."""
    count = xy.shape[1]
    centre = xy.sum(axis=1, keepdims=True) / count
    points = np.subtract(xy, centre, dtype=np.float32, order="C")
    scale = max(float(np.abs(points).sum()) / points.size, max_error_px)
    points /= scale
    limit = float(max_error_px / scale) ** 2
    seed %= 2**63
    epipolar, planar = (_Best(np.zeros(9), np.full(count, np.inf, np.float32)) for _ in range(2))

    _improve(epipolar, EPIPOLAR, points, limit, np.arange(num_sampled(count)), EPIPOLAR_TRIALS, seed, planar.model)
    _improve(planar, PLANAR, points, limit, np.arange(num_sampled(count)), PLANAR_TRIALS, seed, planar.model)
    if np.count_nonzero(planar.errors < limit) > DOMINANT_SHARE * np.count_nonzero(epipolar.errors < limit):
        off_plane = np.flatnonzero(planar.errors > OFF_PLANE**2 * limit)
        _improve(epipolar, PARALLAX, points, limit, off_plane, PARALLAX_TRIALS, seed, planar.model)

    x1, y1, x2, y2 = centre.ravel().tolist()
    from_first = np.array([[1, 0, -x1], [0, 1, -y1], [0, 0, scale]]) / scale
    from_second = np.array([[1, 0, -x2], [0, 1, -y2], [0, 0, scale]]) / scale
    to_second = np.array([[scale, 0, x2], [0, scale, y2], [0, 0, 1]])
    return _fit(epipolar, limit, from_second.T, from_first), _fit(planar, limit, to_second, from_first)
