"""The built-in matcher: the largest features first, and the rest where their verified matches predict them.

Only a pair that its largest features alone make strong is searched in this way. Any other gets the full search, in
which a repeated texture fails the ratio test. So guidance never makes a weak, perhaps false, pair strong.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gasfm_cli.frontend.features.extractor import Features
from gasfm_cli.frontend.matching.brute_force import mutual_matches
from gasfm_cli.frontend.matching.guided import TiledFeatures, guided_matches
from gasfm_cli.frontend.matching.matcher import Pair
from gasfm_cli.frontend.matching.nearest import Descriptors
from gasfm_cli.frontend.matching.verification import verify

NUM_COARSE = 1000  # features per photo
MIN_COARSE_INLIERS = 40
MIN_FEATURES = 2500  # in a typical photo of a pair; with fewer, the full search is as quick


class _Photo:
    """One photo's features, laid out once for all of its pairs in a batch."""

    def __init__(self, features: Features) -> None:
        self.features = features
        self.largest = np.argsort(-features.keypoints[:, 2], kind="stable")[:NUM_COARSE]
        self.coarse = Descriptors(features.descriptors[self.largest])
        self.tiled = TiledFeatures(features)


def _coarse_inliers(pair: Pair, first: _Photo, second: _Photo) -> np.ndarray:
    found = mutual_matches(first.coarse, second.coarse)
    matches = np.stack([first.largest[found[:, 0]], second.largest[found[:, 1]]], axis=1)
    if len(matches) < MIN_COARSE_INLIERS:
        return matches[:0]
    return verify(pair, first.features, second.features, matches, seed=0).inliers


def _match(pair: Pair, first: _Photo, second: _Photo) -> np.ndarray:
    if len(first.tiled.order) * len(second.tiled.order) >= MIN_FEATURES**2:
        anchors = _coarse_inliers(pair, first, second)
        if len(anchors) >= MIN_COARSE_INLIERS:
            xy1 = first.features.keypoints[anchors[:, 0], :2]
            xy2 = second.features.keypoints[anchors[:, 1], :2]
            return guided_matches(first.tiled, second.tiled, xy1, xy2)
    found = mutual_matches(first.tiled.descriptors, second.tiled.descriptors)
    return np.stack([first.tiled.order[found[:, 0]], second.tiled.order[found[:, 1]]], axis=1).astype(np.uint32)


@dataclass(frozen=True)
class CoarseToFineMatcher:
    """A FeatureMatcher for descriptors of up to 128 dimensions that are scaled like COLMAP's SIFT."""

    name = "coarse to fine"

    def match(self, features: Mapping[int, Features], pairs: Sequence[Pair]) -> list[np.ndarray]:
        photos = {image_id: _Photo(own) for image_id, own in features.items() if len(own.keypoints)}
        no_matches = np.zeros((0, 2), np.uint32)
        return [
            _match((first, second), photos[first], photos[second]) if {first, second} <= photos.keys() else no_matches
            for first, second in pairs
        ]
