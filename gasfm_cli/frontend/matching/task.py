"""Match and verify a batch of pairs: a pure task from arrays to arrays, for a thread or a Dask worker."""

from __future__ import annotations

from dataclasses import dataclass

import cv2

from gasfm_cli.frontend.features.extractor import Features
from gasfm_cli.frontend.matching.matcher import FeatureMatcher, Pair
from gasfm_cli.frontend.matching.verification import PairMatches, verify


@dataclass(frozen=True)
class MatchTask:
    matcher: FeatureMatcher
    features: dict[int, Features]  # by image id
    pairs: list[Pair]
    seed: int


def match_and_verify(task: MatchTask) -> list[PairMatches]:
    cv2.setNumThreads(1)  # tasks run side by side
    all_matches = task.matcher.match(task.features, task.pairs)
    return [
        verify((first, second), task.features[first], task.features[second], matches, task.seed)
        for (first, second), matches in zip(task.pairs, all_matches, strict=True)
    ]
