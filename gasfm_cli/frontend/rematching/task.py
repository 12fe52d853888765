"""Match the variants of two photos, and verify all that they find together: a pure task, for a thread or a worker."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from gasfm_cli.frontend.features.variants import Variant
from gasfm_cli.frontend.matching.matcher import FeatureMatcher
from gasfm_cli.frontend.matching.verification import PairMatches, verify
from gasfm_cli.frontend.rematching.photo_features import PhotoFeatures
from gasfm_cli.frontend.rematching.steps import Step


@dataclass(frozen=True)
class RematchTask:
    matcher: FeatureMatcher
    step: Step
    first: PhotoFeatures
    second: PhotoFeatures
    known: PairMatches  # what the pair has so far
    seed: int


def _inliers(task: RematchTask, of_first: Variant, of_second: Variant) -> np.ndarray:
    """Most combinations of variants give only chance matches. Verifying each alone keeps those from the rest."""
    pair = task.known.pair
    first = task.first.by_variant[of_first]
    second = task.second.by_variant[of_second]
    [matches] = task.matcher.match({pair[0]: first, pair[1]: second}, [pair])
    inliers = verify(pair, first, second, matches, task.seed).inliers
    indices = [task.first.keypoint_idx[of_first][inliers[:, 0]], task.second.keypoint_idx[of_second][inliers[:, 1]]]
    return np.column_stack(indices).astype(np.uint32)


def _without_duplicates(matches: np.ndarray) -> np.ndarray:
    return matches[np.sort(np.unique(matches, axis=0, return_index=True)[1])]


def rematch(task: RematchTask) -> PairMatches | None:
    """None unless the pair gains inliers."""
    cv2.setNumThreads(1)  # tasks run side by side
    known = task.known
    found = [
        _inliers(task, of_first, of_second)
        for of_first, of_second in task.step.combinations
        if of_first in task.first.by_variant and of_second in task.second.by_variant
    ]
    if not any(len(inliers) for inliers in found):
        return None
    largest_first = sorted([known.inliers, *found], key=len, reverse=True)
    candidates = _without_duplicates(np.concatenate(largest_first))
    result = verify(known.pair, task.first.merged, task.second.merged, candidates, task.seed)
    if len(result.inliers) <= len(known.inliers):
        return None
    matches = _without_duplicates(np.concatenate([known.matches, candidates]))
    return PairMatches(known.pair, matches, result.inliers, result.fundamental, result.homography)
