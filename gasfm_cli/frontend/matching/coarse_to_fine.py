"""The built-in matcher: the largest features first, and the rest where their verified matches predict them.

Only a pair that its largest features alone make strong is searched in this way. Any other gets the full search, in
which a repeated texture fails the ratio test. So guidance never makes a weak, perhaps false, pair strong.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from gasfm_cli.frontend.features.extractor import Features
from gasfm_cli.frontend.matching.guided import TiledFeatures, guided_matches
from gasfm_cli.frontend.matching.matcher import Pair
from gasfm_cli.frontend.matching.mutual import mutual_matches
from gasfm_cli.frontend.matching.nearest import Descriptors
from gasfm_cli.frontend.matching.verification import verify

NUM_COARSE = 1000  # features per photo
MIN_COARSE_INLIERS = 40
MIN_FEATURES = 2500  # in a typical photo of a pair; with fewer, the full search is as quick


class _Photo:
    """One photo's features, laid out for each kind of search."""

    def __init__(self, features: Features) -> None:
        self._keypoints = features.keypoints
        self.descriptors = Descriptors.of(features.descriptors)

    @cached_property
    def coarse(self) -> Descriptors:
        scales = self._keypoints[: len(self.descriptors), 2]
        return self.descriptors.select(np.argsort(-scales, kind="stable")[:NUM_COARSE])

    @cached_property
    def tiled(self) -> TiledFeatures:
        return TiledFeatures(self._keypoints, self.descriptors)


_photos: WeakKeyDictionary[Features, _Photo] = WeakKeyDictionary()  # a layout serves all pairs while its features live


def _photo(features: Features) -> _Photo:
    return _photos.get(features) or _photos.setdefault(features, _Photo(features))


def _anchors(pair: Pair, first: Features, second: Features) -> np.ndarray:
    """The verified matches of the largest features."""
    matches = mutual_matches(_photo(first).coarse, _photo(second).coarse)
    return verify(pair, first, second, matches, seed=0).inliers if len(matches) >= MIN_COARSE_INLIERS else matches[:0]


def _match(pair: Pair, first: Features, second: Features) -> np.ndarray:
    if len(first.descriptors) * len(second.descriptors) >= MIN_FEATURES**2:
        anchors = _anchors(pair, first, second)
        if len(anchors) >= MIN_COARSE_INLIERS:
            xy1 = first.keypoints[anchors[:, 0], :2]
            xy2 = second.keypoints[anchors[:, 1], :2]
            return guided_matches(_photo(first).tiled, _photo(second).tiled, xy1, xy2)
    return mutual_matches(_photo(first).descriptors, _photo(second).descriptors)


@dataclass(frozen=True)
class CoarseToFineMatcher:
    """A FeatureMatcher for descriptors that are laid out and scaled like COLMAP's SIFT.

    Of other descriptors, of up to 128 dimensions, it misses more of the weak matches.
    """

    name = "coarse to fine"

    def match(self, features: Mapping[int, Features], pairs: Sequence[Pair]) -> list[np.ndarray]:
        return [_match((first, second), features[first], features[second]) for first, second in pairs]
