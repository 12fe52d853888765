"""Where strong pairs contradict a model, build rivals from pruned pairs, and keep the one that a fold cannot be."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gasfm_cli.geometry.averaging import DisjointSets
from gasfm_cli.geometry.matches import rejoined
from gasfm_cli.reconstruction.metric.fit import fit_priors
from gasfm_cli.reconstruction.repeats.proposals import (
    by_distance,
    by_strength,
    honouring,
    in_capture_order,
    spanning_tree,
)
from gasfm_cli.reconstruction.repeats.witnesses import FITS, MISFITS, Testimony, testimony
from gasfm_cli.reconstruction.search import Found
from gasfm_cli.reconstruction.trust.checks import NOT_HELD
from gasfm_cli.scene import Pairs, Tracks

MIN_STRONG_MATCHES = 30
STRONG_SHARE = 0.3  # of the strongest pair of the weaker of its two views
MIN_VIEW_SHARE = 0.8  # of the present model's views, for a rival to count
DECISIVE_RATIO, DECISIVE_GAP = 2.0, 0.02  # between the shares of missing points in two models' own pairs
MIN_EXPECTED = 200  # points, for such a share to mean anything
SEAM_MISSING = 0.15  # the share of missing points from which a best link is suspect
SUSPECT_GPS_MISS = 0.2
TAKE_BACK_ROUNDS = 2

# Solves tracks afresh or, given a model of the same views, from its poses and lenses.
Find = Callable[[Tracks, Found | None], tuple[Tracks, Found]]


@dataclass(frozen=True, eq=False)
class Candidate:
    tracks: Tracks
    found: Found
    said: Testimony  # of all pairs

    @property
    def fits(self) -> np.ndarray:
        return self.said.fit >= FITS

    @property
    def num_posed(self) -> int:
        return int(self.found.checked.poses.registered.sum())

    @cached_property
    def gps_miss(self) -> float:
        """The cameras' mean distance from their position priors, as a share of the priors' spread. NaN without."""
        fit = (
            None
            if self.tracks.priors is None
            else fit_priors(self.found.checked.poses, self.tracks.priors, uses_heights=False)
        )
        return np.nan if fit is None else float(np.nanmean(np.minimum(fit.horizontal / (fit.radius + 1e-9), 1)))

    def missing_share(self, which: np.ndarray, otherwise: float) -> float:
        """In the pairs of the mask `which`, drawn towards `otherwise` where they expect few points."""
        return float(
            (self.said.missing[which].sum() + MIN_EXPECTED * otherwise)
            / (self.said.expected[which].sum() + MIN_EXPECTED)
        )


def _strong(pairs: Pairs, num_views: int) -> np.ndarray:
    strength, best = pairs.strength, np.zeros(num_views)
    np.maximum.at(best, pairs.views.ravel(), np.repeat(strength, 2))
    return strength >= np.maximum(MIN_STRONG_MATCHES, STRONG_SHARE * best[pairs.views].min(axis=1))


def _across_seams(candidate: Candidate, pairs: Pairs) -> np.ndarray:
    """The pairs between parts of the model whose very best link lacks many matches."""
    said, num_views = candidate.said, candidate.tracks.num_views
    tree = spanning_tree(pairs, pairs.strength * candidate.fits, num_views)
    seams = tree & (said.missing > SEAM_MISSING * (said.expected + MIN_EXPECTED))
    if not seams.any():
        return seams
    parts = DisjointSets(num_views)
    for a, b in pairs.views[tree & ~seams].tolist():
        parts.join(a, b)
    labels = parts.labels()[pairs.views]
    return labels[:, 0] != labels[:, 1]


def _contradicting(candidate: Candidate, pairs: Pairs) -> np.ndarray:
    """The pairs that do not fit, and are strong or cross a seam.

    Also the strong ones of a view that is torn: no pose fits it, and its partners have pairs that do not fit.
    """
    checked, misfits = candidate.found.checked, candidate.said.fit < MISFITS
    posed, strong = checked.poses.registered, _strong(pairs, candidate.tracks.num_views)
    is_torn = ~posed & (checked.verdict.reasons != NOT_HELD)
    near_misfit = np.isin(np.arange(len(posed)), pairs.views[misfits])
    to_torn = strong & (is_torn[pairs.views] & near_misfit[pairs.views[:, ::-1]]).any(axis=1)
    is_torn &= np.bincount(pairs.views[to_torn].ravel(), minlength=len(posed)) >= 2
    return (misfits & (strong | _across_seams(candidate, pairs))) | (to_torn & is_torn[pairs.views].any(axis=1))


def _refutes(winner: Candidate, loser: Candidate) -> bool:
    """Whether the pairs that only the loser explains lack far more matches than those that only the winner does.

    Position priors that plainly side with one of the two decide first.
    """
    misses = winner.gps_miss, loser.gps_miss
    if max(misses) > max(SUSPECT_GPS_MISS, DECISIVE_RATIO * min(misses)):
        return misses[0] < misses[1]
    shared = winner.missing_share(winner.fits & loser.fits, 0.0)
    own, other = (
        winner.missing_share(winner.fits & ~loser.fits, shared),
        loser.missing_share(loser.fits & ~winner.fits, shared),
    )
    return other > DECISIVE_RATIO * max(own, shared) + DECISIVE_GAP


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
        answers = (_contradicting(self.best, self.pairs) & rival.fits).any() or self.best.gps_miss > SUSPECT_GPS_MISS
        loses_nothing = (
            rival.fits >= self.best.fits
        ).all() and rival.fits.sum() > self.best.fits.sum()  # as when it closes a loop that the other left open
        is_better = loses_nothing or _refutes(rival, self.best)
        if answers and is_better and rival.num_posed >= MIN_VIEW_SHARE * first.num_posed:
            self.best = rival

    def false_pairs(self) -> np.ndarray:
        """Those that only refuted models explain."""
        refuted = [model.fits for model in self.models if model is not self.best and _refutes(self.best, model)]
        return np.any([np.zeros_like(self.best.fits), *refuted], axis=0) & ~self.best.fits

    def open_pairs(self) -> np.ndarray:
        """Those that contradict the best model, and are not shown to be false."""
        return _contradicting(self.best, self.pairs) & ~self.false_pairs()


def unfold(tracks: Tracks, found: Found, find: Find, max_error_px: float) -> tuple[Tracks, Found]:
    """In the result, the broken links are the pairs that still speak against it."""
    pairs, num_views = tracks.pairs, tracks.num_views
    if pairs is None or not found.checked.poses.registered.any():
        return tracks, found
    first = Candidate(tracks, found, testimony(tracks, pairs, found.checked, max_error_px))
    contest = Contest(first, pairs, find, max_error_px)
    if tracks.priors is not None and first.gps_miss > SUSPECT_GPS_MISS:
        contest.enter(by_distance(pairs, tracks.priors))
    if contest.open_pairs().any():
        for keep in by_strength(pairs, first.said, num_views):
            contest.enter(keep)
    if contest.open_pairs().any():
        contest.enter(in_capture_order(pairs, tracks.names))
    if contest.open_pairs().any():
        contest.enter(honouring(pairs, contest.best.said, contest.open_pairs(), num_views))
    broken, num_false = pairs.views[contest.open_pairs()], int(contest.false_pairs().sum())
    return contest.best.tracks, replace(contest.best.found, broken=broken, num_false_pairs=num_false)
