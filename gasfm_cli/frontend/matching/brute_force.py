"""Match descriptors to their mutual nearest neighbours, with Lowe's ratio test."""

from __future__ import annotations

import numpy as np

from gasfm_cli.frontend.matching.nearest import Descriptors

MAX_RATIO = 0.9  # of the distances to the two nearest descriptors; the usual 0.8 loses wide baselines
MAX_DISTANCE = 0.7 * 512  # COLMAP's limit


def passes_ratio_test(best: np.ndarray, runner_up: np.ndarray, max_ratio: float = MAX_RATIO) -> np.ndarray:
    """From squared distances."""
    return (best < max_ratio**2 * runner_up) & (best < MAX_DISTANCE**2)


def mutual_matches(first: Descriptors, second: Descriptors) -> np.ndarray:
    """(num_matches, 2) mutual nearest neighbours that pass the ratio test both ways, the lowest ratio first."""
    if min(len(first.values), len(second.values)) < 2:
        return np.zeros((0, 2), np.uint32)
    nearest, best, runner_up = first.nearest_in(second)
    kept = np.flatnonzero(passes_ratio_test(best, runner_up))
    kept = kept[np.argsort(best[kept] / runner_up[kept], kind="stable")]
    back, best, runner_up = Descriptors(second.values[nearest[kept]]).nearest_in(first)  # only the few that are left
    kept = kept[(back == kept) & passes_ratio_test(best, runner_up)]
    return np.stack([kept, nearest[kept]], axis=1).astype(np.uint32)
