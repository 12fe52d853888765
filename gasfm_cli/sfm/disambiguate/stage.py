"""Where strong pairs contradict a model, build rivals from fewer pairs, and keep the one that is not folded.

A model is folded if matches between copies of one thing have laid two places of the scene over each other.
"""

from __future__ import annotations

import logging
from dataclasses import replace

from gasfm_cli.sfm.context import Context, stage
from gasfm_cli.sfm.disambiguate import proposals
from gasfm_cli.sfm.disambiguate.candidate import SUSPECT_GPS_MISS, Candidate
from gasfm_cli.sfm.disambiguate.contest import Contest
from gasfm_cli.sfm.disambiguate.findings import FALSE_PAIRS
from gasfm_cli.sfm.disambiguate.loops import with_loops_closed
from gasfm_cli.sfm.model import Model

log = logging.getLogger(__name__)


def _enter_rivals(contest: Contest) -> None:
    """One after the other, while pairs still contradict the best model."""
    first, pairs = contest.best, contest.pairs
    tracks = first.model.tracks
    if tracks.priors is not None and first.gps_miss > SUSPECT_GPS_MISS:
        log.info("Model 1 may be folded: %.0f%% of its views are far from their GPS positions.", 100 * first.gps_miss)
        contest.enter("strong ones between views with close GPS positions", proposals.by_distance(pairs, tracks.priors))
    if contest.open_pairs().any():
        log.info(
            "The model may be folded by repeated structure, so rivals are built from pairs that form no long loop."
        )
        keep = proposals.by_completeness(pairs, first.support, tracks.num_views)
        contest.enter("strong ones that lack few of their expected matches", keep)
        contest.enter("the strongest", proposals.by_strength(pairs, tracks.num_views))
    if contest.open_pairs().any():
        contest.enter("neighbours in the order of the names", proposals.in_capture_order(pairs, tracks.names))
    if contest.open_pairs().any():
        keep = proposals.pairs_consistent_with(pairs, contest.best.support, contest.open_pairs(), tracks.num_views)
        contest.enter("those that contradict the best model, and strong ones that agree with them", keep)


@stage("disambiguate")
def disambiguate(model: Model, context: Context) -> Model:
    """In the result, the broken links are the pairs that still contradict it."""
    pairs = model.tracks.pairs
    if pairs is None or not model.num_registered:
        return model
    first = with_loops_closed(Candidate.of(model, pairs, context.max_error_px), pairs, context)
    contest = Contest(first, pairs, context)
    log.info(
        "Model 1 explains %d of %d matched pairs, and %d strong ones contradict it.",
        first.fits.sum(),
        len(pairs.views),
        contest.open_pairs().sum(),
    )
    _enter_rivals(contest)
    open_pairs, num_false = contest.open_pairs(), contest.false_pairs().sum()
    if len(contest.candidates) > 1:
        log.info(
            "Model %d is kept. %d pairs are false matches between copies, and %d still contradict it.",
            contest.best_number,
            num_false,
            open_pairs.sum(),
        )
    model = replace(contest.best.model, broken_links=pairs.views[open_pairs])
    return model.with_findings(FALSE_PAIRS(count=num_false)) if num_false else model
