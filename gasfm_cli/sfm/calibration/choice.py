"""Let the evidence choose which terms of a camera are free.

Real keypoints have systematic errors, which any term soaks up a little. So a further term must gain a share of the
whole cost, besides more than chance would. The principal point and the focal length start free, and
`priors.py` judges them.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np

from gasfm_cli.geometry.camera.colmap_models import terms_of_model
from gasfm_cli.geometry.camera.intrinsics import Intrinsics
from gasfm_cli.geometry.camera.terms import (
    CX,
    CY,
    FOCAL,
    K1,
    P1,
    TERMS,
    TRIAL_GROUPS,
    names_of,
    prior_sigmas,
)
from gasfm_cli.optim.bundle.solver import Bundle, BundleOptions, Estimate
from gasfm_cli.sfm.calibration.cameras import MIN_VIEWS, Calibration
from gasfm_cli.sfm.calibration.evidence import Evidence, System

log = logging.getLogger(__name__)

Group = tuple[int, ...]  # terms that are freed together

MIN_CHI_SQUARE = 20.0  # chance gives two terms this much once in 22,000 times
MIN_ZOOM_GAIN = 0.01  # of the cost, however small the systematic errors seem

SLIGHT_ZOOM = 0.15  # the standard deviation of log fx over a camera's views, up to which a zoom may be false


@dataclass(frozen=True)
class MinGain:
    """The share of the cost that freeing must gain."""

    scope: str  # what the test is made on, for the log
    own_term: float  # one that the camera's model has
    new_term: float  # one that needs a richer model
    own_focal: float  # a focal length per image, where the input has a camera per image
    zoom: float  # the same, where the input shares one
    zoom_over_pattern: float  # a zoom needs no more than this times the pattern, which measures systematic errors
    focal_change: float  # of log fx; a term that the focal length would soak up this far needs only to beat the errors


FINAL = MinGain(
    "the whole model", own_term=0.01, new_term=0.1, own_focal=0.02, zoom=0.12, zoom_over_pattern=1.5, focal_change=0.01
)
# Some of the windows are wrong.
EARLY = MinGain(
    "a few windows", own_term=0.3, new_term=0.4, own_focal=0.2, zoom=0.4, zoom_over_pattern=np.inf, focal_change=np.inf
)


@dataclass(frozen=True)
class TermTest:
    """Of one group of a camera's terms. Gains are shares of the cost that the groups freed before it have left."""

    group: Group
    gain: float
    needed_gain: float
    sigma: float  # the larger standard error of its terms, if it is freed

    @property
    def passed(self) -> bool:
        return self.gain > self.needed_gain


def _candidates(calibration: Calibration, intrinsics: Intrinsics, min_gain: MinGain) -> dict[int, dict[Group, float]]:
    """Per camera, the groups of terms that are not free yet and may become so, with the share that each must gain."""
    testable = calibration.is_free & (np.bincount(intrinsics.of_view, minlength=len(intrinsics.kind)) >= MIN_VIEWS)
    candidates: dict[int, dict[Group, float]] = {}
    for idx in np.flatnonzero(testable).tolist():
        for group in (group for group in TRIAL_GROUPS if not intrinsics.prior_sigma[idx, group[0]]):
            if group[0] in terms_of_model(calibration.cameras[idx]):
                candidates.setdefault(idx, {})[group] = min_gain.own_term
            elif group[0] == P1 and not intrinsics.prior_sigma[idx, CX]:
                continue  # tangential terms would only stand in for the principal point
            elif TERMS[group[0]].may_change_model and calibration.may_gain_term(idx, group[0]):
                candidates.setdefault(idx, {})[group] = min_gain.new_term
    return candidates


def _freed(intrinsics: Intrinsics, groups: dict[int, list[Group]]) -> Intrinsics:
    sigma, free_sigma = intrinsics.prior_sigma.copy(), prior_sigmas(intrinsics.size)
    for idx, own in groups.items():
        terms = [term for group in own for term in group]
        sigma[idx, terms] = free_sigma[idx, terms]
    return replace(intrinsics, prior_sigma=sigma)


def _with_offsets(intrinsics: Intrinsics, which: np.ndarray, terms: np.ndarray) -> Intrinsics:
    """The cameras in the mask `which` get a value per view of their term in `terms` (num_cameras,)."""
    sigma = intrinsics.offset_sigma.copy()
    sigma[which, terms[which]] = [TERMS[term].zoom_sigma for term in terms[which].tolist()]
    return replace(intrinsics, offset_sigma=sigma)


def _may_zoom(calibration: Calibration, intrinsics: Intrinsics) -> np.ndarray:
    num_views = np.bincount(intrinsics.of_view, minlength=len(intrinsics.kind))
    may_split = np.array([calibration.may_change_model(idx) for idx in range(len(num_views))])
    return calibration.is_pooled | (may_split & (num_views >= MIN_VIEWS) & (not calibration.has_rig))


def with_every_zoom(calibration: Calibration, intrinsics: Intrinsics) -> Intrinsics:
    """With a focal length per view wherever that is allowed."""
    return _with_offsets(intrinsics, _may_zoom(calibration, intrinsics), np.full(len(intrinsics.kind), FOCAL))


def _test_terms(
    evidence: Evidence, system: System, step: np.ndarray, idx: int, min_shares: dict[Group, float], min_gain: MinGain
) -> list[TermTest]:
    """Each of camera `idx`'s candidates, greedily. `system` and its `step` have all candidates free."""
    terms = [term for group in min_shares for term in group]
    places = system.places(idx, terms)
    with_unknowns = system.covariance(places)
    information = np.linalg.inv(with_unknowns[:, places])
    focal_by_terms = information @ with_unknowns[:, system.places(idx, [FOCAL])[0]]
    score = information @ step[places]
    freed: list[TermTest] = []
    freed_gain = 0.0

    def focal_step(at: list[int]) -> float:
        """What freeing these of the candidates does to log fx."""
        return float(focal_by_terms[at] @ np.linalg.solve(information[np.ix_(at, at)], score[at]))

    def test(group: Group, cost_left: float) -> TermTest:
        at = [terms.index(term) for own in [*(earlier.group for earlier in freed), group] for term in own]
        covariance = np.linalg.inv(information[np.ix_(at, at)])
        gain = float(score[at] @ covariance @ score[at])
        variance = float(evidence.variance(idx, gain))
        matters = abs(focal_step(at) - focal_step(at[: -len(group)])) > min_gain.focal_change
        chance = MIN_CHI_SQUARE * variance / cost_left
        needed = min(min_shares[group], chance * float(evidence.inflation[idx])) if matters else min_shares[group]
        needed = max(needed, chance)
        sigma = abs(variance * covariance.diagonal()[-len(group) :].max()) ** 0.5
        return TermTest(group, (gain - freed_gain) / cost_left, needed, sigma)

    remaining = list(min_shares)
    while True:
        cost_left = float(evidence.variance(idx, freed_gain) * evidence.freedom[idx])
        tests = [test(group, cost_left) for group in remaining]
        best = max((own for own in tests if own.passed), key=lambda own: own.gain, default=None)
        if best is None:
            return freed + tests
        freed.append(best)
        freed_gain += best.gain * cost_left
        remaining.remove(best.group)


def _zooming(
    calibration: Calibration,
    evidence: Evidence,
    widest: Intrinsics,
    tested: np.ndarray,
    terms: np.ndarray,
    min_gain: MinGain,
) -> np.ndarray:
    """The `tested` cameras whose views need a term of their own, beyond what any shared term could explain."""
    centres: dict[int, list[Group]] = {idx: [(CX, CY)] for idx in np.flatnonzero(tested).tolist()}
    widest = _freed(widest, centres)  # even where the user holds the principal point
    shared, split = evidence.system(widest), evidence.system(_with_offsets(widest, tested, terms))
    shared_step, split_step = shared.inverse(shared.rhs), split.inverse(split.rhs)
    # With the shared unknowns at their optimum, the gain splits over the views' own terms.
    bundle = evidence.bundle
    per_unknown = (split_step - shared_step) * (split.rhs - bundle.pattern.times(evidence.reduced.matrix, shared_step))
    views = np.flatnonzero(tested[widest.of_view])
    camera_idx = widest.of_view[views]
    gains = np.bincount(camera_idx, per_unknown[bundle.layout.offsets[views, terms[camera_idx]]], len(tested))
    variance = evidence.variance(np.arange(len(tested)), gains)
    beyond_chance = gains - evidence.num_views * variance
    needed = np.where(calibration.is_pooled, min_gain.own_focal, min_gain.zoom) * evidence.cost
    over_pattern = min_gain.zoom_over_pattern * (evidence.pattern + variance)
    needed = np.clip(over_pattern, MIN_ZOOM_GAIN * evidence.cost, needed)
    needed = np.maximum(needed, variance * (MIN_CHI_SQUARE + 6 * np.sqrt(2 * evidence.num_views)))
    zooming = tested & (beyond_chance > needed)
    for idx in centres:
        log.info(
            "%s, on %s: %s. A value per image gains %.1f%% of the cost beyond chance and needs %.1f%%.",
            calibration.name_of(idx),
            min_gain.scope,
            ("zoom, freed %s per image" if zooming[idx] else "no zoom, kept one %s") % TERMS[terms[idx]].name,
            100 * beyond_chance[idx] / evidence.cost[idx],
            100 * needed[idx] / evidence.cost[idx],
        )
    return zooming


def free_more(
    calibration: Calibration, bundle: Bundle, estimate: Estimate, options: BundleOptions, min_gain: MinGain
) -> Intrinsics | None:
    """The estimate's intrinsics with more terms free, or None if the evidence asks for none.

    A zoom comes first, since shared terms would soak up some of it: a focal length per view, later a distortion too.
    """
    intrinsics = estimate.intrinsics
    every = np.arange(len(intrinsics.kind))
    candidates = _candidates(calibration, intrinsics, min_gain)
    widest = _freed(intrinsics, {idx: list(groups) for idx, groups in candidates.items()})
    own_terms = np.where(intrinsics.offset_sigma[:, FOCAL] > 0, K1, FOCAL)
    may_zoom = _may_zoom(calibration, intrinsics)
    may_zoom &= (intrinsics.prior_sigma[every, own_terms] > 0) & (intrinsics.offset_sigma[every, own_terms] == 0)
    if not candidates and not may_zoom.any():
        return None
    all_free = bundle.rays.with_intrinsics(_with_offsets(widest, may_zoom, own_terms))
    evidence = Evidence(Bundle(all_free, bundle.track_weights), estimate, options)
    try:
        zooming = _zooming(calibration, evidence, widest, may_zoom, own_terms, min_gain) if may_zoom.any() else may_zoom
        if zooming.any():
            return _with_offsets(intrinsics, zooming, own_terms)
        system = evidence.system(widest)
        step = system.inverse(system.rhs)
        tests = {idx: _test_terms(evidence, system, step, idx, groups, min_gain) for idx, groups in candidates.items()}
    except np.linalg.LinAlgError:
        log.info("On %s, freed no further term: the normal equations are singular.", min_gain.scope)
        return None
    for idx, own in tests.items():
        for test in own:
            log.info(
                "%s, on %s: %s. Freeing gains %.1f%% of the cost and needs %.1f%%; sigma %.2g.",
                calibration.name_of(idx),
                min_gain.scope,
                ("freed %s" if test.passed else "kept %s fixed") % names_of(test.group),
                100 * test.gain,
                100 * test.needed_gain,
                test.sigma,
            )
    chosen = {idx: [test.group for test in own if test.passed] for idx, own in tests.items()}
    return _freed(intrinsics, chosen) if any(chosen.values()) else None


def without_false_zoom(bundle: Bundle, estimate: Estimate, options: BundleOptions) -> Estimate:
    """With one lens per camera again, if the whole model fits as well. A wrong window can pass for a zoom."""
    intrinsics = estimate.intrinsics
    is_seen = np.diff(bundle.rays.by_view[0]) > 0
    terms, offsets, sigma = intrinsics.terms.copy(), intrinsics.offsets.copy(), intrinsics.offset_sigma.copy()
    for idx in np.flatnonzero(sigma[:, FOCAL]).tolist():
        own = intrinsics.of_view == idx
        if (own & is_seen).any() and offsets[own & is_seen, FOCAL].std() < SLIGHT_ZOOM:
            for term in (FOCAL, K1):
                terms[idx, term] += offsets[own & is_seen, term].mean()
                offsets[own, term] = 0
                sigma[idx, term] = 0
    num_fixed = np.count_nonzero((sigma != intrinsics.offset_sigma)[intrinsics.of_view[is_seen]])
    if not num_fixed:
        return estimate
    shared = replace(estimate, intrinsics=replace(intrinsics, terms=terms, offsets=offsets, offset_sigma=sigma))
    for scale_px in (10 * options.scale_px, options.scale_px):
        shared = bundle.solve(shared, replace(options, scale_px=scale_px, max_iterations=10))
    loss = shared.cost - bundle.solve_points(estimate, options).cost
    chance = options.noise_px**2 * (num_fixed + MIN_CHI_SQUARE + 6 * np.sqrt(2 * num_fixed))
    log.info(
        "One focal length per camera costs %.1f%% more, and chance explains %.1f%%: %s the zoom.",
        100 * loss / shared.cost,
        100 * chance / shared.cost,
        "gave up" if loss < chance else "kept",
    )
    return shared if loss < chance else estimate
