"""Match the variants of two photos, and verify all that they find together: a pure task, for a thread or a worker."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np
import scipy

from gasfm_cli.frontend.features.extractor import Features
from gasfm_cli.frontend.features.variants import Variant
from gasfm_cli.frontend.matching.guided import TiledFeatures, guided_matches
from gasfm_cli.frontend.matching.matcher import FeatureMatcher, Pair
from gasfm_cli.frontend.matching.nearest import Descriptors
from gasfm_cli.frontend.matching.verification import MIN_INLIERS, PairMatches, verify
from gasfm_cli.frontend.rematching.photo_features import PhotoFeatures
from gasfm_cli.frontend.rematching.steps import Step

ANCHOR_REACH = 0.08  # as a share of the image's longer side
MIN_GUIDED_SHARE = 0.25  # of guided matches must verify, since chance puts more of them near their epipolar lines


@dataclass(frozen=True)
class RematchTask:
    matcher: FeatureMatcher
    step: Step
    first: PhotoFeatures
    second: PhotoFeatures
    known: PairMatches  # what the pair has so far
    seed: int
    anchors: np.ndarray | None = None  # (num_anchors, 2, 2) pixels that correspond roughly, for a guided search


def _near(features: Features, anchors_xy: np.ndarray) -> np.ndarray:
    xy = features.keypoints[:, :2]
    reach_px = ANCHOR_REACH * xy.max(initial=0)
    return np.flatnonzero(scipy.spatial.KDTree(anchors_xy).query(xy, distance_upper_bound=reach_px)[0] < reach_px)


def _guided_inliers(pair: Pair, first: Features, second: Features, anchors: np.ndarray, seed: int) -> np.ndarray:
    """Only features near the anchors take part, since nothing is known of the rest."""
    near = [_near(first, anchors[:, 0]), _near(second, anchors[:, 1])]
    if min(len(own) for own in near) < MIN_INLIERS:
        return np.zeros((0, 2), np.uint32)
    tiled = [
        TiledFeatures(features.keypoints[own], Descriptors.of(features.descriptors[own]))
        for features, own in zip((first, second), near, strict=True)
    ]
    found = guided_matches(tiled[0], tiled[1], anchors[:, 0], anchors[:, 1])
    matches = np.column_stack([near[0][found[:, 0]], near[1][found[:, 1]]])
    inliers = verify(pair, first, second, matches, seed).inliers
    return inliers if len(inliers) >= MIN_GUIDED_SHARE * len(matches) else inliers[:0]


def _inliers(task: RematchTask, of_first: Variant, of_second: Variant) -> np.ndarray:
    """Most combinations of variants give only chance matches. Verifying each alone keeps those from the rest."""
    pair = task.known.pair
    first = task.first.by_variant[of_first]
    second = task.second.by_variant[of_second]
    if task.anchors is None:
        [matches] = task.matcher.match({pair[0]: first, pair[1]: second}, [pair])
        inliers = verify(pair, first, second, matches, task.seed).inliers
    else:
        inliers = _guided_inliers(pair, first, second, task.anchors, task.seed)
    indices = [task.first.keypoint_idx[of_first][inliers[:, 0]], task.second.keypoint_idx[of_second][inliers[:, 1]]]
    return np.column_stack(indices).astype(np.uint32)


def _without_duplicates(matches: np.ndarray) -> np.ndarray:
    as_one_number = matches[:, 0].astype(np.int64) << 32 | matches[:, 1]
    return matches[np.sort(np.unique(as_one_number, return_index=True)[1])]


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
