"""The features of one photo from all of its variants, with one keypoint for each spot."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy

from gasfm_cli.frontend.features.extractor import Features
from gasfm_cli.frontend.features.variants import Variant
from gasfm_cli.frontend.rematching.steps import PLAIN

SAME_SPOT_PX = 1.0  # in the image in which a feature was found


@dataclass(frozen=True, eq=False)
class PhotoFeatures:
    """Keypoints are only ever appended, so the matches that a photo already has stay valid."""

    merged: Features  # as the database stores them
    by_variant: Mapping[Variant, Features]
    keypoint_idx: Mapping[Variant, np.ndarray]  # of each of a variant's features, in `merged`

    @classmethod
    def of(cls, plain: Features) -> PhotoFeatures:
        return cls(plain, {PLAIN: plain}, {PLAIN: np.arange(len(plain.keypoints))})

    def with_variant(self, variant: Variant, found: Features) -> PhotoFeatures:
        """A feature at the spot of a keypoint stands for that keypoint, so its matches extend the keypoint's track."""
        known = self.merged
        radius_px = SAME_SPOT_PX * found.reduction * math.sqrt(variant.tilt)
        xy = found.keypoints[:, :2]
        tree = scipy.spatial.KDTree(known.keypoints[:, :2], balanced_tree=False, compact_nodes=False)  # quick to build
        distances_px, keypoint_idx = tree.query(xy, distance_upper_bound=radius_px)
        new = np.flatnonzero(np.isinf(distances_px))
        _, first_at_spot, spot = np.unique(xy[new, 0] + 1j * xy[new, 1], return_index=True, return_inverse=True)
        keypoint_idx[new] = len(known.keypoints) + spot
        added = new[first_at_spot]
        merged = replace(
            known,
            keypoints=np.concatenate([known.keypoints, found.keypoints[added]]),
            descriptors=np.concatenate([known.descriptors, found.descriptors[added]]),
        )
        found = replace(found, sphere_size=known.sphere_size)
        return PhotoFeatures(merged, {**self.by_variant, variant: found}, {**self.keypoint_idx, variant: keypoint_idx})
