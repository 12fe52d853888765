"""The similarity from a model to its position priors, which may be bad in many ways."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pycolmap

from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.alignment import Similarity
from gasfm_cli.scene import Poses, Priors
from gasfm_cli.scene.survey import Triple, WorldFrame

MIN_FIXES = 3
MIN_SIGMA_M, PLAIN_GPS_SIGMA_M = 0.02, 3.0
NUM_STARTS, NUM_ROUNDS, MAX_SAMPLE = 30, 8, 300
OUTLIER_MEDIANS = 5.0  # times the median miss
MIN_MISS = 1e-4  # of the fixes' radius
LINE_WIDTH = 2.0  # times the median miss: cameras whose spread across their line is less leave the roll to chance
THIN_LINE, FAT_LINE = 0.02, 0.3  # shares of their spread along it, between which that width is kept
BAD_HEIGHTS = 4.0  # times the median horizontal miss, for the median vertical one; a receiver's is about twice that
MIN_BAD_HEIGHT_M = 10.0  # by which a tenth of the heights must miss
BAD_TILT = np.radians(10)  # between the fits with and without heights
LEVEL_LOSS, LEVEL_GAIN = 1.2, 0.6  # the horizontal miss without heights over that with them: as good, and far better


@dataclass(frozen=True, eq=False)
class Fit:
    similarity: Similarity
    misses: np.ndarray  # (num_views, 3) of the cameras from their priors; NaN without either, or without a height
    radius: float  # the median horizontal distance of the fixes from their middle
    uses_heights: bool = True
    is_line: bool = False

    @property
    def horizontal(self) -> np.ndarray:
        return np.hypot(*self.misses[:, :2].T)

    @property
    def horizontal_miss(self) -> float:
        return max(float(np.nanmedian(self.horizontal)), MIN_MISS * self.radius)

    @property
    def vertical_miss(self) -> float:
        heights = np.abs(self.misses[:, 2])
        return float(np.nanmedian(heights)) if np.isfinite(heights).any() else np.nan

    @property
    def outliers(self) -> np.ndarray:
        return self.horizontal > OUTLIER_MEDIANS * self.horizontal_miss


def _to_geodetic(priors: Priors, origin: Triple) -> np.ndarray:
    places = pycolmap.GPSTransform().enu_to_ellipsoid(np.nan_to_num(priors.position), *origin)
    return np.where(np.isnan(priors.position), np.nan, places)


def in_local_frame(priors: Priors, frame: WorldFrame | None = None) -> Priors:
    """In metres east, north and up of the origin of `frame`, or else of a fix in their midst.

    Of fixes that repeat, only the first is fresh.
    """
    position, known = priors.position.copy(), np.flatnonzero(np.isfinite(priors.position[:, 0]))
    known = known[np.sort(np.unique(position[known, :2], axis=0, return_index=True)[1])]
    position[np.setdiff1d(np.arange(len(position)), known)] = np.nan
    priors = replace(priors, position=position)
    origin = frame.origin if frame else None
    if origin and priors.origin and not priors.is_geodetic:
        position = _to_geodetic(priors, priors.origin)
    elif not priors.is_geodetic:
        return priors
    if not len(known):
        return priors
    has_height = np.isfinite(position[known, 2])
    filled = position[known]
    filled[~has_height, 2] = np.median(filled[has_height, 2]) if has_height.any() else 0.0
    earth = pycolmap.GPSTransform()
    if origin is None:
        places = np.asarray(earth.ellipsoid_to_ecef(filled))
        middle = np.linalg.norm(places - np.median(places, axis=0), axis=1).argmin()
        latitude, longitude, height = filled[middle].tolist()
        origin = (latitude, longitude, height)
        frame = WorldFrame("WGS84", origin, origin_coordinates=(longitude, latitude, height))
    position[known] = earth.ellipsoid_to_enu(filled, *origin)
    position[known[~has_height], 2] = np.nan
    return replace(priors, position=position, is_geodetic=False, origin=origin, frame=frame)


def weighted_similarity(source: np.ndarray, target: np.ndarray, weights: np.ndarray, keep_scale: bool) -> Similarity:
    source_mean, target_mean = (np.average(points, axis=0, weights=weights) for points in (source, target))
    a, b = source - source_mean, target - target_mean
    rotation = so3.nearest((weights[:, None] * b).T @ a)
    scale = (
        1.0
        if keep_scale
        else max(float(weights @ (a @ rotation.T * b).sum(axis=1) / (weights @ (a * a).sum(axis=1) + 1e-300)), 1e-12)
    )
    return Similarity(scale, rotation, target_mean - scale * rotation @ source_mean)


def _stated_weights(sigma: np.ndarray) -> np.ndarray:
    """From the accuracies (n, 3) that the fixes state. Where others state one, a fix without counts as plain GPS."""
    spread = np.nan_to_num(sigma[:, :2].max(axis=1), nan=PLAIN_GPS_SIGMA_M).clip(MIN_SIGMA_M)
    return (np.sort(spread)[MIN_FIXES - 1] / spread).clip(max=1) ** 2


def _robust(source: np.ndarray, target: np.ndarray, weights: np.ndarray, keep_scale: bool) -> Similarity:
    """The least median of a few small samples, then reweighted least squares."""
    rng, few = np.random.default_rng(0), slice(None, None, len(source) // MAX_SAMPLE + 1)
    samples = [
        np.arange(len(source)),
        *(rng.choice(len(source), MIN_FIXES, replace=False) for _ in range(NUM_STARTS * (len(source) > 6))),
    ]
    starts = [weighted_similarity(source[own], target[own], np.ones(len(own)), keep_scale) for own in samples]
    similarity = min(
        starts, key=lambda start: np.median(np.linalg.norm(start.of_points(source[few]) - target[few], axis=1))
    )
    for _ in range(NUM_ROUNDS):
        misses = np.linalg.norm(similarity.of_points(source) - target, axis=1)
        similarity = weighted_similarity(
            source, target, weights * (1 + (misses / (3 * np.median(misses) + 1e-12)) ** 2) ** -2, keep_scale
        )
    return similarity


def _rolled_upright(similarity: Similarity, poses: Poses, gravity: np.ndarray, line: np.ndarray) -> Similarity:
    """Turned about the cameras' line until the photos' up points up. If their up lies along it, they look down."""
    moved = similarity.of_poses(poses)
    down = np.einsum("vab,va->b", moved.rotations, np.where(np.isfinite(gravity), gravity, (0, 1, 0))) / len(gravity)
    if np.linalg.norm(np.cross(down, line)) < 0.5:
        down = moved.rotations[:, 2].mean(axis=0)
    now, wanted = np.cross(line, down), np.cross(line, (0, 0, -1))
    roll, middle = so3.exp(line * np.arctan2(np.cross(now, wanted) @ line, now @ wanted)), moved.centres.mean(axis=0)
    return Similarity(similarity.scale, roll @ similarity.rotation, roll @ (similarity.translation - middle) + middle)


def _fit(poses: Poses, priors: Priors, keep_scale: bool, uses_heights: bool) -> Fit:
    """Without heights, the cameras are taken to be about level."""
    known = poses.registered & np.isfinite(priors.position[:, : 3 if uses_heights else 2]).all(axis=1)
    target = priors.position[known]
    if not uses_heights:
        target[:, 2] = np.nanmedian(target[:, 2]) if np.isfinite(target[:, 2]).any() else 0.0
    similarity = _robust(poses.centres[known], target, _stated_weights(priors.sigma[known]), keep_scale)
    placed = similarity.of_points(poses.centres[known])
    _, spreads, axes = np.linalg.svd((placed - placed.mean(axis=0)) / len(placed) ** 0.5, full_matrices=False)
    width = LINE_WIDTH * np.median(np.linalg.norm(placed - target, axis=1))
    is_line = spreads[1] < np.clip(width, THIN_LINE * spreads[0], FAT_LINE * spreads[0])
    if is_line:
        similarity = _rolled_upright(similarity, poses[known], priors.gravity[known], axes[0])
    radius = float(np.median(np.hypot(*(target - np.median(target, axis=0))[:, :2].T)))
    return Fit(similarity, similarity.of_points(poses.centres) - priors.position, radius, uses_heights, bool(is_line))


def has_enough_heights(is_known: np.ndarray) -> bool:
    """`is_known` (num_views, 3) marks the coordinates that posed views have priors for."""
    return bool(is_known[:, 2].sum() >= max(MIN_FIXES, is_known[:, 0].sum() / 2))


def fit_priors(poses: Poses, priors: Priors, keep_scale: bool = False, uses_heights: bool | None = None) -> Fit | None:
    """None if too few posed views have a prior. Unless told, it leaves out heights that disagree with the rest."""
    has = poses.registered[:, None] & np.isfinite(priors.position)
    if has[:, 0].sum() < MIN_FIXES:
        return None
    if uses_heights is False or not has_enough_heights(has):
        return _fit(poses, priors, keep_scale, uses_heights=False)
    full = _fit(poses, priors, keep_scale, uses_heights=True)
    if uses_heights:
        return full
    level = _fit(poses, priors, keep_scale, uses_heights=False)
    tilt = so3.angle(full.similarity.rotation @ level.similarity.rotation.T)
    heights_scatter = np.nanquantile(np.abs(full.misses[:, 2]), 0.9) > MIN_BAD_HEIGHT_M
    heights_matter = tilt > BAD_TILT or full.vertical_miss > BAD_HEIGHTS * full.horizontal_miss
    if heights_scatter and heights_matter and level.horizontal_miss < LEVEL_LOSS * full.horizontal_miss:
        return level
    return level if tilt > BAD_TILT and level.horizontal_miss < LEVEL_GAIN * full.horizontal_miss else full
