"""Match descriptors to their mutual nearest neighbours, with Lowe's ratio test."""

from __future__ import annotations

import numpy as np

from gasfm_cli.frontend.matching.nearest import Descriptors

MAX_RATIO = 0.9  # of the distances to the two nearest descriptors; the usual 0.8 loses wide baselines
MAX_DISTANCE = 0.7 * 512  # COLMAP's limit


def _passes_ratio_test(best: np.ndarray, runner_up: np.ndarray, max_ratio: float) -> np.ndarray:
    """From squared distances."""
    return (best < max_ratio**2 * runner_up) & (best < MAX_DISTANCE**2)


def mutual_matches(
    first: Descriptors,
    second: Descriptors,
    max_ratio: float = MAX_RATIO,
    searched: np.ndarray | None = None,
    searched_back: np.ndarray | None = None,
) -> np.ndarray:
    """(num_matches, 2) keypoint indices of mutual nearest neighbours that pass the ratio test both ways.

    The lowest ratio comes first. The masks limit the search in `second` and in `first`, as in `Descriptors.nearest_in`.
    """
    if min(len(first), len(second)) < 2:
        return np.zeros((0, 2), np.uint32)
    nearest, best, runner_up = first.nearest_in(second, np.arange(len(first)), searched)
    is_found = np.zeros(len(second), bool)
    is_distinct = _passes_ratio_test(best, runner_up, max_ratio)
    is_found[nearest[is_distinct]] = True
    found = np.flatnonzero(is_found)  # only these few are sought in the other direction
    back, best_back, runner_up_back = second.nearest_in(first, found, searched_back)
    is_mutual = is_distinct[back] & (nearest[back] == found)
    kept = back[is_mutual & _passes_ratio_test(best_back, runner_up_back, max_ratio)]
    kept = kept[np.argsort(best[kept] / runner_up[kept], kind="stable")]
    return np.stack([first.keypoint_idx[kept], second.keypoint_idx[nearest[kept]]], axis=1).astype(np.uint32)
