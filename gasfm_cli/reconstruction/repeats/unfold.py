"""Where strong pairs contradict a model, build rivals from pruned pairs, and keep the one that a fold cannot be."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gasfm_cli.geometry.matches import rejoined
from gasfm_cli.reconstruction.repeats.proposals import proposals
from gasfm_cli.reconstruction.repeats.witnesses import FITS, MISFITS, Testimony, testimony
from gasfm_cli.reconstruction.search import Found
from gasfm_cli.reconstruction.trust.checks import NOT_HELD
from gasfm_cli.scene import Pairs, Tracks

MIN_STRONG_MATCHES = 30
STRONG_SHARE = 0.3  # of the strongest pair of the weaker of its two views
MIN_VIEW_SHARE = 0.8  # of the present model's views, for a rival to count
DECISIVE_RATIO, DECISIVE_GAP = 2.0, 0.02  # between the shares of missing points in two models' own pairs
MIN_EXPECTED = 200  # points, for such a share to mean anything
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


def _contradicting(candidate: Candidate, pairs: Pairs) -> np.ndarray:
    """The strong pairs that do not fit. Also those of a view that is torn: no pose fits it, and pairs nearby misfit."""
    checked, misfits = candidate.found.checked, candidate.said.fit < MISFITS
    posed, strong = checked.poses.registered, _strong(pairs, candidate.tracks.num_views)
    is_torn = ~posed & (checked.verdict.reasons != NOT_HELD)
    near_misfit = np.isin(np.arange(len(posed)), pairs.views[misfits])
    to_torn = strong & (is_torn[pairs.views] & near_misfit[pairs.views[:, ::-1]]).any(axis=1)
    is_torn &= np.bincount(pairs.views[to_torn].ravel(), minlength=len(posed)) >= 2
    return (strong & misfits) | (to_torn & is_torn[pairs.views].any(axis=1))


def _refutes(winner: Candidate, loser: Candidate) -> bool:
    """Whether the pairs that only the loser explains lack far more matches than those that only the winner does."""
    shared = winner.missing_share(winner.fits & loser.fits, 0.0)
    own, other = (
        winner.missing_share(winner.fits & ~loser.fits, shared),
        loser.missing_share(loser.fits & ~winner.fits, shared),
    )
    if os.environ.get("DBG"):
        print(
            "  refutes",
            winner.num_posed,
            loser.num_posed,
            round(shared, 3),
            round(own, 3),
            round(other, 3),
            (winner.fits & ~loser.fits).sum(),
            (loser.fits & ~winner.fits).sum(),
        )
    return other > DECISIVE_RATIO * max(own, shared) + DECISIVE_GAP


def _build(tracks: Tracks, pairs: Pairs, keep: np.ndarray, find: Find, max_error_px: float) -> Candidate:
    """A model of the pairs in `keep`, which then takes back the pairs that agree with it."""
    found = None
    for _ in range(1 + TAKE_BACK_ROUNDS):
        tracks, found = find(rejoined(tracks, pairs.select(keep)), found)
        said = testimony(tracks, pairs, found.checked, max_error_px)
        agreeing = (said.fit >= FITS) | (keep & np.isnan(said.fit))
        if (agreeing == keep).all() or not agreeing.any():
            break
        keep = agreeing
    return Candidate(tracks, found, said)


def unfold(tracks: Tracks, found: Found, find: Find, max_error_px: float) -> tuple[Tracks, Found]:
    """In the result, the broken links are the strong pairs that do not fit, and are not shown to be false."""
    pairs = tracks.pairs
    if pairs is None or not found.checked.poses.registered.any():
        return tracks, found
    first = best = Candidate(tracks, found, testimony(tracks, pairs, found.checked, max_error_px))
    rivals, tried = [first], [np.ones(len(pairs.views), bool)]
    for keep in proposals(pairs, first.said, tracks.names) if _contradicting(first, pairs).any() else ():
        if not keep.any() or any((keep == earlier).all() for earlier in tried):
            continue
        tried.append(keep)
        rival = _build(tracks, pairs, keep, find, max_error_px)
        rivals.append(rival)
        if os.environ.get("DBG"):
            print(
                " rival",
                keep.sum(),
                rival.num_posed,
                rival.fits.sum(),
                first.fits.sum(),
                pairs.strength[rival.fits].sum(),
                pairs.strength[first.fits].sum(),
            )
        answers = (_contradicting(best, pairs) & rival.fits).any()
        if answers and rival.num_posed >= MIN_VIEW_SHARE * first.num_posed and _refutes(rival, best):
            best = rival
    against = _contradicting(best, pairs)
    refuted = [rival for rival in rivals if rival is not best and _refutes(best, rival)]
    false = np.zeros(len(against), bool)
    for rival in refuted:
        false |= rival.fits & ~best.fits
    if os.environ.get("DBG"):
        print(
            " left",
            pairs.views[against & ~false].tolist(),
            pairs.strength[against & ~false],
            best.said.fit[against & ~false].round(2),
        )
    return best.tracks, replace(best.found, broken=pairs.views[against & ~false], num_false_pairs=int(false.sum()))
