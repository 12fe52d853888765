"""Where strong pairs contradict a model, build rivals from pruned pairs, and keep the one that a fold cannot be."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gasfm_cli.geometry.view_graph.track_building import rejoined
from gasfm_cli.scene import Pairs, Tracks
from gasfm_cli.sfm.disambiguate.candidate import (
    SUSPECT_GPS_MISS,
    Candidate,
    Find,
    across_seams,
    contradicting,
    refutes,
)
from gasfm_cli.sfm.disambiguate.loops import with_loops_closed
from gasfm_cli.sfm.disambiguate.pair_support import FITS, testimony
from gasfm_cli.sfm.disambiguate.proposals import (
    by_distance,
    by_strength,
    in_capture_order,
    pairs_consistent_with,
)
from gasfm_cli.sfm.initialize.search import Found

MIN_VIEW_SHARE = 0.8  # of the present model's views, for a rival to count
TAKE_BACK_ROUNDS = 2


def _build(tracks: Tracks, pairs: Pairs, keep: np.ndarray, find: Find, max_error_px: float) -> Candidate:
    """A model of the pairs in `keep`, which then takes back the pairs that agree with it."""
    tracks, found = find(rejoined(tracks, pairs.select(keep)), None)
    said = testimony(tracks, pairs, found.checked, max_error_px)
    for _ in range(TAKE_BACK_ROUNDS):
        agreeing = (said.fit >= FITS) | (keep & np.isnan(said.fit))
        if (agreeing == keep).all() or not agreeing.any():
            break
        keep = agreeing
        tracks, found = find(rejoined(tracks, pairs.select(keep)), found)
        said = testimony(tracks, pairs, found.checked, max_error_px)
    return Candidate(tracks, found, said)


class Contest:
    """The models of one scene so far."""

    def __init__(self, first: Candidate, pairs: Pairs, find: Find, max_error_px: float) -> None:
        self.pairs, self.find, self.max_error_px = pairs, find, max_error_px
        self.best, self.models, self.tried = first, [first], [np.ones(len(pairs.views), bool)]

    def enter(self, keep: np.ndarray) -> None:
        """Build a rival from the pairs in `keep`. To win, it must explain pairs that contradict the best model."""
        if not keep.any() or any((keep == earlier).all() for earlier in self.tried):
            return
        first = self.models[0]
        rival = _build(first.tracks, self.pairs, keep, self.find, self.max_error_px)
        self.tried.append(keep)
        self.models.append(rival)
        answers = (contradicting(self.best, self.pairs) & rival.fits).any() or self.best.gps_miss > SUSPECT_GPS_MISS
        loses_nothing = (
            rival.fits >= self.best.fits
        ).all() and rival.fits.sum() > self.best.fits.sum()  # as when it closes a loop that the other left open
        is_better = loses_nothing or refutes(rival, self.best)
        if answers and is_better and rival.num_posed >= MIN_VIEW_SHARE * first.num_posed:
            self.best = rival

    def false_pairs(self) -> np.ndarray:
        """Those that only a refuted model explains, if it is refuted by those among them that contradict the best.

        None is across a seam: there the best model is suspect itself.
        """
        best, false = self.best, np.zeros_like(self.best.fits)
        against = contradicting(best, self.pairs)
        for model in self.models:
            if model is not best and refutes(best, model) and refutes(best, model, among=against):
                false |= model.fits & ~best.fits
        return false & ~across_seams(best, self.pairs) if false.any() else false

    def open_pairs(self) -> np.ndarray:
        """Those that contradict the best model, and are not shown to be false."""
        return contradicting(self.best, self.pairs) & ~self.false_pairs()


def unfold(tracks: Tracks, found: Found, find: Find, max_error_px: float) -> tuple[Tracks, Found]:
    """In the result, the broken links are the pairs that still speak against it."""
    pairs, num_views = tracks.pairs, tracks.num_views
    if pairs is None or not found.checked.poses.registered.any():
        return tracks, found
    first = Candidate(tracks, found, testimony(tracks, pairs, found.checked, max_error_px))
    first = with_loops_closed(first, pairs, find, max_error_px)
    contest = Contest(first, pairs, find, max_error_px)
    if tracks.priors is not None and first.gps_miss > SUSPECT_GPS_MISS:
        contest.enter(by_distance(pairs, tracks.priors))
    if contest.open_pairs().any():
        for keep in by_strength(pairs, first.said, num_views):
            contest.enter(keep)
    if contest.open_pairs().any():
        contest.enter(in_capture_order(pairs, tracks.names))
    if contest.open_pairs().any():
        contest.enter(pairs_consistent_with(pairs, contest.best.said, contest.open_pairs(), num_views))
    if contest.best is not first:
        contest.best = with_loops_closed(contest.best, pairs, find, max_error_px)
    return contest.best.tracks, replace(
        contest.best.found, broken=pairs.views[contest.open_pairs()], num_false_pairs=int(contest.false_pairs().sum())
    )
