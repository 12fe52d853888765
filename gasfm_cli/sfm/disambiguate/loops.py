"""Close a loop that the search left open.

False pairs miss by far. A well-matched pair that misses only nearly is mostly the two ends of a loop, whose tracks lie
beyond every gate, so that no adjustment has felt them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gasfm_cli.scene import Pairs
from gasfm_cli.sfm.disambiguate.candidate import MIN_STRONG_MATCHES, Candidate, Find
from gasfm_cli.sfm.disambiguate.pair_support import MISFITS, testimony
from gasfm_cli.sfm.register.repair import adjust

MAX_FAILURES, MAX_LOOPS = 2, 8
WIDENINGS = (16, 4)  # of the inlier threshold, in turn


def _near_misses(candidate: Candidate, pairs: Pairs) -> np.ndarray:
    return (candidate.said.fit < MISFITS) & (candidate.said.far < MISFITS) & (pairs.strength >= MIN_STRONG_MATCHES)


def _pulled_together(candidate: Candidate, pairs: Pairs, pair: int, find: Find, max_error_px: float) -> Candidate:
    """Adjust on the inliers and the tracks of this pair alone, since a wide gate would let all false ones pull too."""
    checked = candidate.found.checked
    rays, poses = checked.rays, checked.poses
    in_both = np.bincount(rays.track[np.isin(rays.view, pairs.views[pair])], minlength=rays.num_tracks) == 2
    pulling = rays.subset(np.flatnonzero(checked.structure.inliers | in_both[rays.track]))
    for factor in WIDENINGS:
        pulling, poses = adjust(pulling, poses, factor * max_error_px)
    start = replace(checked, rays=rays.with_intrinsics(pulling.intrinsics), poses=poses)
    tracks, found = find(candidate.tracks, replace(candidate.found, checked=start))
    return Candidate(tracks, found, testimony(tracks, pairs, found.checked, max_error_px))


def _is_gain(closed: Candidate, before: Candidate) -> bool:
    inliers = [candidate.found.checked.structure.inliers.sum() for candidate in (closed, before)]
    return closed.num_posed >= before.num_posed and inliers[0] > inliers[1]


def with_loops_closed(candidate: Candidate, pairs: Pairs, find: Find, max_error_px: float) -> Candidate:
    """Tries the pairs that nearly fit, the strongest first."""
    untried, failures = np.ones(len(pairs.views), bool), 0
    for _ in range(MAX_LOOPS):
        waiting = np.flatnonzero(_near_misses(candidate, pairs) & untried)
        if not len(waiting) or failures == MAX_FAILURES:
            break
        pair = int(waiting[0])
        closed, untried[pair] = _pulled_together(candidate, pairs, pair, find, max_error_px), False
        if closed.fits[pair] and _is_gain(closed, candidate):
            candidate = closed
        else:
            failures += 1
    return candidate
