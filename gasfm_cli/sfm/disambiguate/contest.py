"""Rival models of one scene, built from subsets of its pairs, and which of them is the best so far."""

from __future__ import annotations

import logging

import numpy as np

from gasfm_cli.geometry.view_graph.track_building import rejoined
from gasfm_cli.scene import Pairs, Tracks
from gasfm_cli.sfm.context import Context
from gasfm_cli.sfm.disambiguate.candidate import SUSPECT_GPS_MISS, Candidate, Comparison, refutes
from gasfm_cli.sfm.disambiguate.copies import between_copies
from gasfm_cli.sfm.disambiguate.pixel_support import Agreement, disputed_pairs, pixel_agreement
from gasfm_cli.sfm.initialize.stage import initialize, with_other_tracks

log = logging.getLogger(__name__)

MIN_VIEW_SHARE = 0.8  # of the first model's views, for a rival to count
TAKE_BACK_ROUNDS = 2


def build_rival(tracks: Tracks, pairs: Pairs, keep: np.ndarray, context: Context) -> Candidate:
    """A model of the pairs in `keep`, which then takes back the pairs that agree with it."""
    rival = Candidate.of(initialize(rejoined(tracks, pairs.select(keep)), context), pairs, context.max_error_px)
    for _ in range(TAKE_BACK_ROUNDS):
        agreeing = rival.fits | (keep & np.isnan(rival.support.fit))
        if (agreeing == keep).all() or not agreeing.any():
            break
        keep = agreeing
        model = with_other_tracks(rival.model, rejoined(rival.model.tracks, pairs.select(keep)), context)
        rival = Candidate.of(model, pairs, context.max_error_px)
    return rival


class Contest:
    """The models are numbered from 1 in the log."""

    def __init__(self, first: Candidate, pairs: Pairs, context: Context) -> None:
        self.pairs = pairs
        self.context = context
        self.best = first
        self.candidates = [first]
        self.tried = [np.ones(len(pairs.views), bool)]
        self._agreements: dict[tuple[Candidate, Candidate], Agreement] = {}

    @property
    def best_number(self) -> int:
        return self.candidates.index(self.best) + 1

    def enter(self, source: str, keep: np.ndarray) -> None:
        """Build a rival from the pairs in `keep`, which `source` describes for the log."""
        if not keep.any() or any((keep == earlier).all() for earlier in self.tried):
            return
        number = len(self.candidates) + 1
        log.info("Building model %d from %d pairs: %s.", number, keep.sum(), source)
        rival = build_rival(self.candidates[0].model.tracks, self.pairs, keep, self.context)
        self.tried.append(keep)
        self.candidates.append(rival)
        self._log_comparison(rival, number)
        wins, reason = self._judge(rival)
        log.info("Model %d %s model %d: %s.", number, "replaces" if wins else "loses to", self.best_number, reason)
        if wins:
            self.best = rival

    def _judge(self, rival: Candidate) -> tuple[bool, str]:
        """Whether the rival beats the best model, and why, for the log."""
        best = self.best
        if rival.model.num_registered < MIN_VIEW_SHARE * self.candidates[0].model.num_registered:
            return False, "it has too few views"
        if not ((best.contradicting & rival.fits).any() or best.gps_miss > SUSPECT_GPS_MISS):
            return False, "it explains none of the pairs that contradict the other"
        if (rival.fits >= best.fits).all() and rival.fits.sum() > best.fits.sum():
            return True, "it explains all the pairs that the other does, and more"  # as when it closes a loop
        if self._wins_by_pixels(best, rival):
            return False, "it is folded, for the photos disagree where it says that they show the same"
        if self._wins_by_pixels(rival, best):
            return True, "the other is folded, for the photos disagree where it says that they show the same"
        if not refutes(rival, best):
            return False, "neither the missing matches nor any positions plainly favour it"
        if best.gps_miss > SUSPECT_GPS_MISS:
            return True, "the other is folded, by its missing matches or by its distance from the GPS positions"
        return True, "the other is folded, for it puts views together that lack the matches which they would then have"

    def _wins_by_pixels(self, winner: Candidate, loser: Candidate) -> bool:
        thumbnails = self.context.thumbnails
        if thumbnails is None:
            return False
        if (winner, loser) not in self._agreements:
            disputed = disputed_pairs(winner.model, loser.model)
            for own, other in ((winner, loser), (loser, winner)):
                agreement = self._agreements[own, other] = pixel_agreement(own.model, disputed, thumbnails)
                if agreement.num_patches:
                    log.info(
                        "Where model %d differs from model %d, %.1f%% of %d patches of the photos disagree with it.",
                        self.candidates.index(own) + 1,
                        self.candidates.index(other) + 1,
                        100 * agreement.disagreeing_share,
                        agreement.num_patches,
                    )
        return self._agreements[winner, loser].beats(self._agreements[loser, winner])

    def _log_comparison(self, rival: Candidate, number: int) -> None:
        missing = Comparison.of(rival, self.best)
        log.info(
            "Model %d has %d views and explains %d pairs. Of the matches that a model predicts, %.0f%% are missing in "
            "the %d pairs that only it explains, %.0f%% in the %d that only model %d explains, and %.0f%% in the rest.",
            number,
            rival.model.num_registered,
            rival.fits.sum(),
            100 * missing.only_first,
            (rival.fits & ~self.best.fits).sum(),
            100 * missing.only_second,
            (self.best.fits & ~rival.fits).sum(),
            self.best_number,
            100 * missing.in_both,
        )

    def false_pairs(self) -> np.ndarray:
        """Those that only a refuted model explains, or no model but a refuted pose of their own.

        The photos refute a model outright. Missing matches must also do so in its pairs that contradict the best
        model, and they count for no pair across a seam: there the best model is suspect itself.
        """
        best = self.best
        by_pixels = np.zeros_like(best.fits)
        by_matches = np.zeros_like(best.fits)
        for other in self.candidates:
            own = other.fits & ~best.fits
            if not own.any() or self._wins_by_pixels(other, best):
                continue
            if self._wins_by_pixels(best, other):
                by_pixels |= own
            elif refutes(best, other) and refutes(best, other, among=best.contradicting):
                by_matches |= own
        if len(self.candidates) > 1:
            by_matches |= between_copies(best, unexplained=~np.any([own.fits for own in self.candidates], axis=0))
        return by_pixels | (by_matches & ~best.across_seams)

    def open_pairs(self) -> np.ndarray:
        """Those that contradict the best model, and are not shown to be false."""
        return self.best.contradicting & ~self.false_pairs()
