"""A model with the support of the matched pairs: which contradict it, and whether it refutes another model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gasfm_cli.scene import Pairs
from gasfm_cli.sfm.disambiguate.pair_support import FITS, MISFITS, PairSupport, pair_support
from gasfm_cli.sfm.disambiguate.proposals import linked_views, spanning_tree
from gasfm_cli.sfm.disambiguate.resection import Resections, resect_pairs
from gasfm_cli.sfm.georeference.fit import fit_priors
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.register.findings import WEAKLY_LINKED

MIN_STRONG_MATCHES = 30
STRONG_SHARE = 0.3  # of the strongest pair of the weaker of its two views
DECISIVE_RATIO, DECISIVE_GAP = 2.0, 0.02  # between the shares of missing points in two models' own pairs
OUTNUMBERED_RATIO = 4.0  # between their excesses over the shared pairs, for the model that explains fewer matches
MIN_EXPECTED = 200  # points, for such a share to mean anything
SEAM_MISSING = 0.15  # the share of missing points from which a best link is suspect
CLEAN_SEAM_MISSING = 0.05  # the same, where other links lack next to none
OUTLYING_RATIO = 8.0  # times what four in five of them stay under
SUSPECT_GPS_MISS, FAR_OFF = 0.1, 0.75  # a share of the views, and of the fixes' radius
MIN_GPS_RADIUS_M = 15.0  # a receiver's own errors spread fixes nearly so far


@dataclass(frozen=True, eq=False)
class Candidate:
    model: Model
    pairs: Pairs  # all, which may be more than the model was built from
    support: PairSupport
    max_error_px: float

    @classmethod
    def of(cls, model: Model, pairs: Pairs, max_error_px: float) -> Candidate:
        return cls(model, pairs, pair_support(model, pairs, max_error_px), max_error_px)

    @property
    def fits(self) -> np.ndarray:
        return self.support.fit >= FITS

    @property
    def num_matches(self) -> int:
        """In the pairs that it explains."""
        return int(self.pairs.strength[self.fits].sum())

    @cached_property
    def gps_miss(self) -> float:
        """The share of the cameras that are far from their position priors; NaN where those cannot tell."""
        priors = self.model.tracks.priors
        fit = None if priors is None else fit_priors(self.model.poses, priors, uses_heights=False)
        if fit is None or fit.radius < MIN_GPS_RADIUS_M:
            return np.nan
        return float(np.mean(fit.horizontal[np.isfinite(fit.horizontal)] > FAR_OFF * fit.radius))

    def missing_share(self, which: np.ndarray, otherwise: float) -> float:
        """In the pairs of the mask `which`, drawn towards `otherwise` where they expect few points."""
        return float(
            (self.support.missing[which].sum() + MIN_EXPECTED * otherwise)
            / (self.support.expected[which].sum() + MIN_EXPECTED)
        )

    @cached_property
    def parts(self) -> np.ndarray:
        """(num_views,) a label for each part of the model. At a seam, two parts' best link lacks many matches."""
        pairs, num_views = self.pairs, self.model.tracks.num_views
        tree = spanning_tree(pairs, pairs.strength * self.fits, num_views)
        lacking = self.support.missing / (self.support.expected + MIN_EXPECTED / 4)
        usual, high = np.quantile(lacking[tree] if tree.any() else 0, (0.5, 0.8))
        limit = min(SEAM_MISSING + DECISIVE_RATIO * usual, CLEAN_SEAM_MISSING + OUTLYING_RATIO * high)
        if not (lacking[tree] > limit).any():
            return np.zeros(num_views, np.int64)
        return linked_views(pairs.views[tree & (lacking <= limit)], num_views)

    @property
    def across_seams(self) -> np.ndarray:
        return np.ptp(self.parts[self.pairs.views], axis=1) > 0

    @property
    def misfits(self) -> np.ndarray:
        return self.support.fit < MISFITS

    @property
    def _far_at_seam(self) -> np.ndarray:
        return (self.support.far > FITS) & self.across_seams

    @cached_property
    def resections(self) -> Resections:
        """Of the pairs that do not fit, unless they are too weak to matter."""
        matters = (self.pairs.strength >= MIN_STRONG_MATCHES) | self._far_at_seam
        return resect_pairs(self.model, self.pairs, self.misfits & matters, self.max_error_px)

    def _torn_views(self, strong: np.ndarray) -> np.ndarray:
        """No pose fits them, and their strong partners lie on both sides of a seam, or have pairs that do not fit."""
        posed = self.model.poses.registered
        view, partner = np.vstack([self.pairs.views[strong], self.pairs.views[strong, ::-1]]).T
        near_misfit = np.isin(partner, self.pairs.views[self.misfits])
        linked_parts = np.unique(np.column_stack([view, self.parts[partner]])[posed[partner]], axis=0)
        is_pulled = np.bincount(view[near_misfit], minlength=len(posed)) >= 2
        is_pulled |= np.bincount(linked_parts[:, 0], minlength=len(posed)) >= 2
        return is_pulled & ~posed & (self.model.checks.reasons != WEAKLY_LINKED)

    @cached_property
    def contradicting(self) -> np.ndarray:
        """The pairs that do not fit, and are strong, or miss by far across a seam. They must suit some other pose.

        A weak pair must also have most of the matches that this pose predicts. Strong pairs of torn views count too.
        """
        strong = _strong(self.pairs, self.model.tracks.num_views)
        own = self.resections
        is_complete = own.has_pose & (own.missing < FITS * (own.expected + MIN_EXPECTED))
        is_credible = (strong & ~own.is_unposable) | (self._far_at_seam & is_complete)
        return (self.misfits & is_credible) | (strong & self._torn_views(strong)[self.pairs.views].any(axis=1))


def _strong(pairs: Pairs, num_views: int) -> np.ndarray:
    strength, best = pairs.strength, np.zeros(num_views)
    np.maximum.at(best, pairs.views.ravel(), np.repeat(strength, 2))
    return strength >= np.maximum(MIN_STRONG_MATCHES, STRONG_SHARE * best[pairs.views].min(axis=1))


@dataclass(frozen=True)
class Comparison:
    """The shares of the expected matches that are missing, in three sets of pairs. A fold expects too many."""

    in_both: float  # the pairs that both models explain
    only_first: float
    only_second: float

    @classmethod
    def of(cls, first: Candidate, second: Candidate, among: np.ndarray | bool = True) -> Comparison:
        in_both = first.missing_share(first.fits & second.fits, otherwise=0.0)
        return cls(
            in_both,
            only_first=first.missing_share(first.fits & ~second.fits, otherwise=in_both),
            only_second=second.missing_share(second.fits & ~first.fits & among, otherwise=in_both),
        )


def refutes(winner: Candidate, loser: Candidate, among: np.ndarray | bool = True) -> bool:
    """Whether the pairs that only the loser explains lack far more matches than those that only the winner does.

    True pairs lack matches too, on fur or in blur. So a model that dismisses more matches than it gains needs more.
    Position priors that plainly side with one of the two decide first.
    """
    misses = winner.gps_miss, loser.gps_miss
    if max(misses) > max(SUSPECT_GPS_MISS, DECISIVE_RATIO * min(misses)):
        return misses[0] < misses[1]
    missing = Comparison.of(winner, loser, among)
    own_excess, other_excess = missing.only_first - missing.in_both, missing.only_second - missing.in_both
    if winner.num_matches < loser.num_matches and other_excess < OUTNUMBERED_RATIO * own_excess:
        return False
    return missing.only_second > DECISIVE_RATIO * max(missing.only_first, missing.in_both) + DECISIVE_GAP
