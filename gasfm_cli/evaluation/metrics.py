"""Pose errors against a reference."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.alignment import Similarity, align, pair_errors_deg
from gasfm_cli.io.trajectories.image_matching import match_images
from gasfm_cli.scene import Poses, Reference

AUC_THRESHOLDS_DEG = (0.5, 1, 5, 10)


@dataclass(frozen=True)
class Summary:
    mean: float
    median: float
    worst: float

    @classmethod
    def of(cls, values: np.ndarray) -> Summary:
        values = values[~np.isnan(values)]
        return cls(float(values.mean()), float(np.median(values)), float(values.max()))


@dataclass(frozen=True, eq=False)
class Comparison:
    """Every array has a row per image of the reference, with NaN for one that the model lacks."""

    names: tuple[str, ...]
    matched_by: str
    reference: Poses
    aligned: Poses
    similarity: Similarity
    rotation_errors_deg: np.ndarray
    position_errors: np.ndarray  # in the reference's units
    pair_errors_deg: np.ndarray  # (num_pairs,)

    @property
    def scene_size(self) -> float:
        """The diameter of the reference's cameras about their mean."""
        return (
            float(2 * np.linalg.norm(self.reference.centres - self.reference.centres.mean(axis=0), axis=1).max()) or 1.0
        )

    def auc(self, threshold_deg: float) -> float:
        """The area under the recall curve of the pairs' pose errors, up to the threshold: 0 to 100."""
        return (
            float(100 * np.clip(1 - self.pair_errors_deg / threshold_deg, 0, 1).mean())
            if len(self.pair_errors_deg)
            else 0.0
        )


def compare(model: Reference, reference: Reference, robust: bool = False) -> Comparison:
    found, matched_by = match_images(reference, model)
    order = np.argsort(reference.image_ids, kind="stable")
    order = order[reference.poses.registered[order]]
    true, poses = reference.poses[order], model.poses[found[order]].only(found[order] >= 0)
    if not poses.registered.any():
        raise InputError(
            f"The model and the reference have no images in common (they start with {model.names[0]!r} and "
            f"{reference.names[0]!r}). Check that both are of the same scene."
        )
    similarity = align(poses[poses.registered], true[poses.registered], robust)
    aligned = similarity.of_poses(poses)
    rotation_errors = np.degrees(so3.angle(np.nan_to_num(aligned.rotations) @ true.rotations.transpose(0, 2, 1)))
    return Comparison(
        tuple(reference.names[i] for i in order),
        matched_by,
        true,
        aligned,
        similarity,
        np.where(poses.registered, rotation_errors, np.nan),
        np.linalg.norm(aligned.centres - true.centres, axis=1),
        pair_errors_deg(poses, true),
    )
