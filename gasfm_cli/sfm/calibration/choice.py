"""Let the evidence choose which terms of a lens are free.

Real keypoints have systematic errors, which any term soaks up a little. So a further term must gain a share of the
whole cost, besides more than chance would. The principal point goes the other way: it starts free, since a loop that
has closed around a wrong one can be a minimum of its own, and is put back unless the tracks determine it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gasfm_cli.geometry.camera.intrinsics import Intrinsics
from gasfm_cli.geometry.camera.projection import ASPECT, CX, CY, FOCAL, K1, K2, K3, K4, P1, P2
from gasfm_cli.optim.bundle.solver import Bundle, BundleOptions, Estimate
from gasfm_cli.sfm.calibration.cameras import CENTRE_SPREAD, MIN_VIEWS, SPREADS, Calibration, terms_of_model
from gasfm_cli.sfm.calibration.evidence import Evidence

Group = tuple[int, ...]  # terms that are freed together

TERM_GROUPS = ((K1,), (K2,), (ASPECT,), (K3,), (K4,), (P1, P2))
MIN_CHI_SQUARE = 20.0  # chance gives two terms this much once in 22,000 times
MAX_CENTRE_ERROR = 0.01  # the standard error of a principal point that stays free, over the image's longer side
ZOOM_SPREAD = {FOCAL: 0.5, K1: 0.2}  # of a view's own term around its lens's
IDLE_ZOOM = 0.01  # the standard deviation of the views' focal lengths, as a share


@dataclass(frozen=True)
class MinGain:
    """The share of the cost that freeing must gain."""

    own_term: float  # one that the camera's model has
    new_term: float  # one that needs a richer model
    own_focal: float  # a focal length per image, where the input has a camera per image
    zoom: float  # the same, where the input shares one


FINAL = MinGain(own_term=0.01, new_term=0.1, own_focal=0.02, zoom=0.12)
EARLY = MinGain(own_term=0.3, new_term=0.4, own_focal=0.2, zoom=0.4)  # on a few windows, some of them wrong


def _candidates(calibration: Calibration, intrinsics: Intrinsics, bar: MinGain) -> dict[int, dict[Group, float]]:
    """Per lens, the groups of terms that are not free yet and may become so, with their bars."""
    testable = calibration.is_free & (np.bincount(intrinsics.of_view, minlength=len(intrinsics.kind)) >= MIN_VIEWS)
    candidates: dict[int, dict[Group, float]] = {}
    for lens in np.flatnonzero(testable).tolist():
        for group in (group for group in TERM_GROUPS if not intrinsics.prior_sigma[lens, group[0]]):
            if group[0] in terms_of_model(calibration.cameras[lens]):
                candidates.setdefault(lens, {})[group] = bar.own_term
            elif group[0] in (K1, K2) and calibration.may_change_model(lens):
                candidates.setdefault(lens, {})[group] = bar.new_term
    return candidates


def _freed(intrinsics: Intrinsics, groups: dict[int, dict[Group, float]]) -> Intrinsics:
    spread = intrinsics.prior_sigma.copy()
    for lens, own in groups.items():
        for term in (term for group in own for term in group):
            spread[lens, term] = SPREADS[term]
    return replace(intrinsics, prior_sigma=spread)


def _with_offsets(intrinsics: Intrinsics, which: np.ndarray, terms: np.ndarray) -> Intrinsics:
    spread = intrinsics.offset_sigma.copy()
    spread[which, terms[which]] = [ZOOM_SPREAD[term] for term in terms[which].tolist()]
    return replace(intrinsics, offset_sigma=spread)


def _may_zoom(calibration: Calibration, intrinsics: Intrinsics) -> np.ndarray:
    num_views = np.bincount(intrinsics.of_view, minlength=len(intrinsics.kind))
    may_split = np.array([calibration.may_change_model(lens) for lens in range(len(num_views))])
    return calibration.is_pooled | (may_split & (num_views >= MIN_VIEWS) & (not calibration.has_rig))


def with_every_zoom(calibration: Calibration, intrinsics: Intrinsics) -> Intrinsics:
    """With a focal length per view wherever that is allowed."""
    return _with_offsets(intrinsics, _may_zoom(calibration, intrinsics), np.full(len(intrinsics.kind), FOCAL))


def _select(
    evidence: Evidence, lens: int, bars: dict[Group, float], information: np.ndarray, step: np.ndarray
) -> dict[Group, float]:
    """Greedily, the groups that pass. `information` and `step` are those of all candidates, freed together."""
    terms, score = [term for group in bars for term in group], information @ step
    chosen: dict[Group, float] = {}

    def gain_of(groups: list[Group]) -> float:
        at = [terms.index(term) for group in groups for term in group]
        return float(score[at] @ np.linalg.solve(information[np.ix_(at, at)], score[at]))

    while True:
        before = gain_of(list(chosen))
        left = evidence.variance(lens, before) * evidence.freedom[lens]
        gains = {group: gain_of([*chosen, group]) - before for group in bars if group not in chosen}
        passed = [
            group
            for group, gain in gains.items()
            if gain > bars[group] * left and gain > MIN_CHI_SQUARE * evidence.variance(lens, before + gain)
        ]
        if not passed:
            return chosen
        best = max(passed, key=gains.__getitem__)
        chosen[best] = gains[best]


def _zooming(
    calibration: Calibration,
    evidence: Evidence,
    widest: Intrinsics,
    tested: np.ndarray,
    terms: np.ndarray,
    bar: MinGain,
) -> np.ndarray:
    """The `tested` lenses whose views need a term of their own, beyond what any shared term could explain."""
    spread = widest.prior_sigma.copy()
    spread[tested, CX : CY + 1] = CENTRE_SPREAD * widest.size[tested].max(axis=1, keepdims=True)
    widest = replace(widest, prior_sigma=spread)  # even where the user holds the principal point
    shared, split = evidence.system(widest), evidence.system(_with_offsets(widest, tested, terms))
    first, second = shared.inverse(shared.rhs), split.inverse(split.rhs)
    # With the shared unknowns at their optimum, the gain splits over the views' own terms.
    bundle = evidence.bundle
    per_unknown = ((second - first) * (split.rhs - bundle.pattern.times(evidence.reduced.matrix, first))).reshape(-1, 6)
    views = np.flatnonzero(tested[widest.of_view])
    lens = widest.of_view[views]
    gains = np.bincount(lens, per_unknown[bundle.layout.offset[views], terms[lens]], len(tested))
    variance, num_views = evidence.variance(np.arange(len(tested)), gains), evidence.num_views
    beyond_chance = gains - num_views * variance
    needed = np.where(calibration.is_pooled, bar.own_focal, bar.zoom) * evidence.cost
    needed = np.maximum(needed, variance * (MIN_CHI_SQUARE + 6 * np.sqrt(2 * num_views)))
    passed = tested & (beyond_chance > needed)
    return passed & (beyond_chance[tested].sum() > needed[passed].sum())  # one lens's gain may be another's loss


def free_more(
    calibration: Calibration, bundle: Bundle, estimate: Estimate, options: BundleOptions, bar: MinGain
) -> Intrinsics | None:
    """The estimate's lenses with more terms free, or None if the evidence asks for none.

    A zoom comes first, since shared terms would soak up some of it: a focal length per view, later a distortion too.
    """
    intrinsics, every = estimate.intrinsics, np.arange(len(estimate.intrinsics.kind))
    candidates = _candidates(calibration, intrinsics, bar)
    widest = _freed(intrinsics, candidates)
    own_terms = np.where(intrinsics.offset_sigma[:, FOCAL] > 0, K1, FOCAL)
    may_zoom = _may_zoom(calibration, intrinsics)
    may_zoom &= (intrinsics.prior_sigma[every, own_terms] > 0) & (intrinsics.offset_sigma[every, own_terms] == 0)
    if not candidates and not may_zoom.any():
        return None
    evidence = Evidence(
        Bundle(bundle.rays.with_intrinsics(_with_offsets(widest, may_zoom, own_terms)), bundle.say), estimate, options
    )
    try:
        zooming = _zooming(calibration, evidence, widest, may_zoom, own_terms, bar) if may_zoom.any() else may_zoom
        if zooming.any():
            return _with_offsets(intrinsics, zooming, own_terms)
        system, chosen = evidence.system(widest), {}
        step = system.inverse(system.rhs)
        for lens, bars in candidates.items():
            at = system.places(lens, [term for group in bars for term in group])
            chosen[lens] = _select(evidence, lens, bars, np.linalg.inv(system.covariance(at)[:, at]), step[at])
    except np.linalg.LinAlgError:
        return None
    return _freed(intrinsics, chosen) if any(chosen.values()) else None


def with_centres_judged(
    calibration: Calibration, bundle: Bundle, estimate: Estimate, options: BundleOptions
) -> Estimate:
    """With each principal point put back, and the poses following, unless the tracks plainly place it elsewhere."""
    intrinsics = estimate.intrinsics
    judged = np.flatnonzero(intrinsics.prior_sigma[:, CX] > 0).tolist() if calibration.principal_point == "auto" else []
    if not judged:
        return estimate
    evidence, shifts = Evidence(bundle, estimate, options), (intrinsics.terms - intrinsics.prior_mean)[:, [CX, CY]]
    try:
        system, undetermined = evidence.system(intrinsics), []
        for lens in judged:
            at = system.places(lens, (CX, CY))
            covariance = system.covariance(at)[:, at] * evidence.variance(lens)
            is_sharp = covariance.diagonal().max() < (MAX_CENTRE_ERROR * intrinsics.size[lens].max()) ** 2
            if not (is_sharp and shifts[lens] @ np.linalg.solve(covariance, shifts[lens]) > MIN_CHI_SQUARE):
                undetermined.append(lens)
        if not undetermined:
            return estimate
        at = [place for lens in undetermined for place in system.places(lens, (CX, CY))]
        covariance = system.covariance(at)
        estimate = bundle.moved(
            estimate, -np.linalg.solve(covariance[:, at], shifts[undetermined].ravel()) @ covariance
        )
    except np.linalg.LinAlgError:
        undetermined = judged
    centres, terms, spread = (
        np.ix_(undetermined, [CX, CY]),
        estimate.intrinsics.terms.copy(),
        intrinsics.prior_sigma.copy(),
    )
    terms[centres], spread[centres] = intrinsics.prior_mean[centres], 0
    estimate = replace(estimate, intrinsics=replace(estimate.intrinsics, terms=terms, prior_sigma=spread))
    loose = replace(options, scale_px=4 * options.scale_px)
    return bundle.solve(bundle.solve_points(estimate, loose, evidence.reduced), loose)


def without_idle_zoom(intrinsics: Intrinsics) -> Intrinsics:
    """A zoom that a few windows suggested, and that the whole model hardly uses, must pass the test again."""
    terms, offsets, spread = intrinsics.terms.copy(), intrinsics.offsets.copy(), intrinsics.offset_sigma.copy()
    for lens in np.flatnonzero(spread.any(axis=1)).tolist():
        own = intrinsics.of_view == lens
        if offsets[own, FOCAL].std() < IDLE_ZOOM:
            terms[lens, :6] += offsets[own].mean(axis=0)
            offsets[own], spread[lens] = 0, 0
    return replace(intrinsics, terms=terms, offsets=offsets, offset_sigma=spread)
