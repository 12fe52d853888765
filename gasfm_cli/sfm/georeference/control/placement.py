"""The similarity from a model to its control points, however few they are."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import scipy

from gasfm_cli.geometry.alignment import Similarity
from gasfm_cli.sfm.georeference.fit import weighted_similarity
from gasfm_cli.sfm.georeference.lengths import scale_from_lengths

THIN_LINE, FAT_LINE = 0.02, 0.3  # the points' spread across their line over that along it
LINE_WIDTH = 2.0  # times the median miss: points whose spread across their line is less leave the roll to chance
MIN_POINTS_TO_REJECT = 5  # of fewer, a wrong one cannot be told from the others
MAX_TRIED_POINTS = 12
OUTLIER_MEDIANS = 10.0  # times the median miss
MIN_OUTLIER_MISS = 0.02  # of the points' radius; a bent model misses by less
HEIGHT_ROUNDS = 50


@dataclass(frozen=True, eq=False)
class Placement:
    similarity: Similarity
    undetermined: tuple[str, ...]  # of scale, heading, tilt, roll and height: what the points did not give


@dataclass(frozen=True, eq=False)
class Guess:
    """What is known of the frame without the control points."""

    up: np.ndarray  # (3,) in the model
    viewpoint: np.ndarray  # (3,) the cameras' middle, which lies above level ground
    is_level: bool  # `up` comes from positions, and not only from how the photos are held
    keep_scale: bool


def radius_of(points: np.ndarray) -> float:
    """The median distance from their middle, along the axes that are known."""
    filled = np.nan_to_num(points) if np.isfinite(points[:, 2]).all() else points[:, :2]
    return float(np.median(np.linalg.norm(filled - np.median(filled, axis=0), axis=1)))


def misses_of(similarity: Similarity, points: np.ndarray, surveyed: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.nan_to_num(similarity.of_points(points) - surveyed), axis=1)


def _spreads(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centred = points - points.mean(axis=0)
    variances, axes = np.linalg.eigh(centred.T @ centred / len(points))
    return np.sqrt(variances.clip(0))[::-1], axes.T[::-1]


def _is_line(points: np.ndarray, miss: float = 0.0) -> bool:
    if len(points) < 3:
        return True
    spreads, _ = _spreads(points)
    return bool(spreads[1] <= np.clip(LINE_WIDTH * miss, THIN_LINE * spreads[0], FAT_LINE * spreads[0]))


def _along_line(points: np.ndarray, target: np.ndarray, guess: Guess) -> Similarity:
    """The scale from the distances between the points, and the roll about their line from the guess of up."""
    first, second = np.triu_indices(len(points), 1)
    lengths = np.linalg.norm(target[first] - target[second], axis=1)
    scale = None if guess.keep_scale else scale_from_lengths(np.stack([points[first], points[second]], 1), lengths)
    scale = scale or 1.0
    line = _spreads(target)[1][0]
    own_line = ((target - target.mean(axis=0)) @ line) @ (points - points.mean(axis=0))
    own_line = own_line if own_line.any() else line
    up = (0.0, 0.0, 1.0) if abs(line[2]) < 0.999 else (0.0, 1.0, 0.0)
    align_vectors = scipy.spatial.transform.Rotation.align_vectors
    rotation = align_vectors([line, up], [own_line, guess.up], weights=[np.inf, 1])[0].as_matrix()
    return Similarity(scale, rotation, target.mean(axis=0) - scale * rotation @ points.mean(axis=0))


def _upright(points: np.ndarray, surveyed: np.ndarray, guess: Guess) -> Similarity:
    """From the horizontal coordinates, with the tilt of the guess, or else with the points as level as can be."""
    up = guess.up
    if not guess.is_level:
        _, axes = _spreads(points)
        normal = axes[2] * np.copysign(1, axes[2] @ (guess.viewpoint - points.mean(axis=0)))
        up = up - (up @ axes[0]) * axes[0] if _is_line(points) else normal
    tilt = scipy.spatial.transform.Rotation.align_vectors([(0, 0, 1)], [up if up.any() else guess.up])[0].as_matrix()
    ours, theirs = ((own[:, :2] - own[:, :2].mean(axis=0)) @ (1, 1j) for own in (points @ tilt.T, surveyed))
    factor = np.vdot(ours, theirs) / np.vdot(ours, ours) if ours.any() and theirs.any() else 1.0
    scale = 1.0 if guess.keep_scale else float(abs(factor))
    rotation = scipy.spatial.transform.Rotation.from_rotvec((0, 0, np.angle(factor))).as_matrix() @ tilt
    moved = scale * points @ rotation.T
    has_height = np.isfinite(surveyed[:, 2])
    ground = points[:, 2].mean() if guess.is_level else 0.0
    height = (surveyed - moved)[has_height, 2].mean() if has_height.any() else ground - moved[:, 2].mean()
    return Similarity(scale, rotation, np.append((surveyed - moved)[:, :2].mean(axis=0), height))


def place(points: np.ndarray, surveyed: np.ndarray, guess: Guess) -> Placement:
    """From the model's `points` (n, 3) to their `surveyed` positions, where an unknown height is NaN."""
    has_height = np.isfinite(surveyed[:, 2])
    no_height = () if has_height.any() else ("height",)
    if len(points) == 1:
        return Placement(_upright(points, surveyed, guess), ("scale", "heading", "tilt", *no_height))
    if not has_height.all() and _is_line(surveyed[has_height]):
        return Placement(_upright(points, surveyed, guess), ("tilt", *no_height))
    weights = np.ones(len(points))
    similarity = weighted_similarity(points[has_height], surveyed[has_height], weights[has_height], guess.keep_scale)
    target = surveyed
    for _ in range(0 if has_height.all() else HEIGHT_ROUNDS):
        target = np.where(np.isnan(surveyed), similarity.of_points(points), surveyed)
        similarity = weighted_similarity(points, target, weights, guess.keep_scale)
    if _is_line(target, float(np.median(misses_of(similarity, points, surveyed)))):
        return Placement(_along_line(points, target, guess), ("roll",))
    return Placement(similarity, ())


def far_points(points: np.ndarray, surveyed: np.ndarray, guess: Guess) -> np.ndarray:
    """A mask of the points whose coordinates are plainly wrong, by the least median of the fits to three points."""
    count = len(points)
    if count < MIN_POINTS_TO_REJECT:
        return np.zeros(count, bool)
    tried = np.random.default_rng(0).permutation(count)[:MAX_TRIED_POINTS]
    fits = (place(points[own], surveyed[own], guess) for own in map(list, combinations(tried, 3)))
    rank = max(3, count // 2)  # beyond the three that were fitted
    best = min((misses_of(fit.similarity, points, surveyed) for fit in fits), key=lambda own: np.sort(own)[rank])
    return best > max(OUTLIER_MEDIANS * np.sort(best)[rank], MIN_OUTLIER_MISS * radius_of(surveyed))
