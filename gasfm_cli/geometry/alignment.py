"""Compare two sets of poses: by the similarity between them, and pair by pair."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gasfm_cli.geometry import rotations as so3
from gasfm_cli.scene import Poses

ROUNDS = 200
MAX_PAIRS = 2_000_000  # of more, a seeded sample is scored
SHORT_BASELINE = 0.01  # of the median: below it, a pair's direction means nothing


@dataclass(frozen=True, eq=False)
class Similarity:
    """x becomes scale * rotation @ x + translation."""

    scale: float
    rotation: np.ndarray
    translation: np.ndarray

    def of_points(self, points: np.ndarray) -> np.ndarray:
        return self.scale * points @ self.rotation.T + self.translation

    def of_poses(self, poses: Poses) -> Poses:
        return Poses(poses.rotations @ self.rotation.T, self.of_points(poses.centres))


def _weights(errors: np.ndarray, robust: bool, floor: float) -> np.ndarray:
    """For the sum of distances or, if `robust`, for a Cauchy loss at twice the median."""
    return 1 / (1 + (errors / (2 * np.median(errors) + floor)) ** 2) if robust else 1 / np.maximum(errors, floor)


def align(poses: Poses, reference: Poses, robust: bool = False) -> Similarity:
    """As in the paper: the rotation from the orientations, then the scale and shift with the least sum of distances.

    The centres play no part in the rotation, so cameras on one line are no special case. The scale
    is kept positive, so a mirrored model does not pass.
    """
    gaps = reference.rotations.transpose(0, 2, 1) @ poses.rotations
    rotation = so3.nearest(gaps.sum(axis=0))
    for round_ in range(40 if robust else 0):
        rotation = so3.nearest(np.einsum("v,vab->ab", _weights(so3.angle(gaps @ rotation.T), round_ >= 20, 1e-9), gaps))
    source, target, weights = poses.centres @ rotation.T, reference.centres, np.ones(len(gaps))
    floor = 1e-10 * np.abs(target - target.mean(axis=0)).max() + 1e-100
    for round_ in range(ROUNDS):
        source_mean, target_mean = (np.average(points, axis=0, weights=weights) for points in (source, target))
        a, b = source - source_mean, target - target_mean
        aa, ab, bb = (float(weights @ (p * q).sum(axis=1)) for p, q in ((a, a), (a, b), (b, b)))
        scale = max(ab / aa, 1e-6 * np.sqrt(bb / aa)) if aa > 0 and bb > 0 else 1.0
        weights = _weights(np.linalg.norm(scale * a - b, axis=1), robust and round_ >= ROUNDS // 2, floor)
        weights /= weights.max()
    return Similarity(float(scale), rotation, target_mean - scale * source_mean)


def pair_errors_deg(poses: Poses, reference: Poses) -> np.ndarray:
    """Per pair, the larger of the relative rotation's and the baseline direction's error; 180 if a view is missing."""
    count = len(reference.centres)
    if count * (count - 1) // 2 <= MAX_PAIRS:
        i, j = np.triu_indices(count, 1)
    else:
        i, j = np.sort(np.random.default_rng(0).integers(count, size=(2, MAX_PAIRS)), axis=0)
        i, j = i[i < j], j[i < j]
    gaps = np.nan_to_num(reference.rotations.transpose(0, 2, 1) @ poses.rotations)
    turn = so3.angle(gaps[j] @ gaps[i].transpose(0, 2, 1))
    shift, true_shift = (
        np.einsum("nab,nb->na", p.rotations[j], p.centres[i] - p.centres[j]) for p in (poses, reference)
    )
    direction = np.arctan2(np.linalg.norm(np.cross(shift, true_shift), axis=1), (shift * true_shift).sum(axis=1))
    direction[~shift.any(axis=1)] = np.pi
    baseline = np.linalg.norm(true_shift, axis=1)
    if len(baseline):
        direction[baseline <= SHORT_BASELINE * np.median(baseline)] = 0
    return np.where(poses.registered[i] & poses.registered[j], np.degrees(np.maximum(turn, direction)), 180.0)
