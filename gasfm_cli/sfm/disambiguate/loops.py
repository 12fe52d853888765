"""Close a loop that the search left open.

False pairs miss by far. A well-matched pair that misses only nearly is mostly the two ends of a loop, whose tracks lie
beyond every gate, so that no adjustment has felt them.
"""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from gasfm_cli.scene import Pairs
from gasfm_cli.sfm.context import Context
from gasfm_cli.sfm.disambiguate.candidate import MIN_STRONG_MATCHES, Candidate
from gasfm_cli.sfm.disambiguate.pair_support import MISFITS
from gasfm_cli.sfm.initialize.stage import with_other_tracks
from gasfm_cli.sfm.register.repair import adjust

log = logging.getLogger(__name__)

MAX_FAILURES = 2
MAX_LOOPS = 8
WIDENINGS = (16, 4)  # of the inlier threshold, in turn


def _near_misses(candidate: Candidate, pairs: Pairs) -> np.ndarray:
    is_credible = (pairs.strength >= MIN_STRONG_MATCHES) & ~candidate.resections.is_unposable
    return candidate.misfits & (candidate.support.far < MISFITS) & is_credible


def _pulled_together(candidate: Candidate, pairs: Pairs, pair: int, context: Context) -> Candidate:
    """Adjust on the inliers and the tracks of this pair alone, since a wide gate would let all false ones pull too."""
    model = candidate.model
    rays, poses = model.observations, model.poses
    in_both = np.bincount(rays.track[np.isin(rays.view, pairs.views[pair])], minlength=rays.num_tracks) == 2
    pulling = rays.subset(np.flatnonzero(model.structure.inliers | in_both[rays.track]))
    for factor in WIDENINGS:
        pulling, poses = adjust(pulling, poses, factor * context.max_error_px)
    pulled = replace(model.with_intrinsics(pulling.intrinsics), poses=poses)
    return Candidate.of(with_other_tracks(pulled, model.tracks, context), pairs, context.max_error_px)


def with_loops_closed(candidate: Candidate, pairs: Pairs, context: Context) -> Candidate:
    """Tries the pairs that nearly fit, the strongest first."""
    untried = np.ones(len(pairs.views), bool)
    failures = 0
    for _ in range(MAX_LOOPS):
        waiting = np.flatnonzero(_near_misses(candidate, pairs) & untried)
        if not len(waiting) or failures == MAX_FAILURES:
            break
        pair = int(waiting[0])
        untried[pair] = False
        closed = _pulled_together(candidate, pairs, pair, context)
        gain = int(closed.model.structure.inliers.sum() - candidate.model.structure.inliers.sum())
        is_kept = closed.fits[pair] and gain > 0 and closed.model.num_registered >= candidate.model.num_registered
        log.info(
            "%s and %s nearly fit, as the ends of an open loop do. Pulling them together gives %+d inliers: %s.",
            *(candidate.model.tracks.names[view] for view in pairs.views[pair]),
            gain,
            "kept" if is_kept else "undone",
        )
        if is_kept:
            candidate = closed
        else:
            failures += 1
    return candidate
