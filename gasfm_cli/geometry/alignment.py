"""The similarity that takes one set of poses onto another."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gasfm_cli.geometry import rotations as so3
from gasfm_cli.scene import Poses

ROUNDS = 200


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
