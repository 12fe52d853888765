"""Let the evidence choose which terms of a lens are free.

A score test needs no trial solve: the normal equations at the optimum say how much freeing a term would gain.
Real keypoints have systematic errors, which any term soaks up a little. So a term must gain a share of the whole
cost, besides more than chance would.
"""

from __future__ import annotations

import os
from dataclasses import dataclass, replace

import numpy as np

from gasfm_cli.geometry.bundle.projection import ASPECT, CX, CY, FOCAL, K1, K2, K3, K4, P1, P2
from gasfm_cli.geometry.bundle.solver import Bundle, BundleOptions, Estimate
from gasfm_cli.geometry.bundle.unknowns import Lenses
from gasfm_cli.geometry.residuals import loss_weights
from gasfm_cli.reconstruction.calibration.cameras import Calibration, spread_of, terms_of_model

CENTRE = (CX, CY)
TERM_GROUPS = (CENTRE, (K1,), (K2,), (ASPECT,), (K3,), (K4,), (P1, P2))
MIN_VIEWS = 4  # of a lens whose terms are worth testing
MIN_CHI_SQUARE = 25.0  # chance gives two terms this much once in 270,000 times
MAX_CENTRE_ERROR = 0.005  # the standard error of a principal point that is freed, over the image's longer side
ZOOM_SPREAD = {FOCAL: 0.5, K1: 0.05}  # of a view's own term around its lens's
IDLE_ZOOM = 0.01  # the standard deviation of the views' focal lengths, as a share
GAUGE_DAMPING = 1e-9
DEBUG = os.environ.get("DBG")


@dataclass(frozen=True)
class Bar:
    """The share of the cost that freeing must gain."""

    centre: float  # the principal point
    own_term: float  # one that the camera's model has
    new_term: float  # one that needs a richer model
    own_focal: float  # a focal length per image, where the input has a camera per image
    zoom: float  # the same, where the input shares one


FINAL = Bar(centre=0.0, own_term=0.01, new_term=0.1, own_focal=0.02, zoom=0.25)
EARLY = Bar(centre=0.3, own_term=0.3, new_term=0.4, own_focal=0.2, zoom=0.4)  # on a few windows, some of them wrong


def _candidates(calibration: Calibration, lenses: Lenses, lens: int, bar: Bar) -> dict[tuple[int, ...], float]:
    """The groups of terms that are not free yet and may become so, with their bars."""
    camera, bars = calibration.cameras[lens], {}
    for group in TERM_GROUPS if calibration.is_free[lens] else ():
        if group == CENTRE:
            if calibration.principal_point == "auto" and not camera.known:
                bars[group] = bar.centre
        elif group[0] in terms_of_model(camera):
            bars[group] = bar.own_term
        elif group[0] in (K1, K2) and calibration.may_change_model(lens):
            bars[group] = bar.new_term
    return {group: value for group, value in bars.items() if not lenses.spread[lens, group[0]]}


def _freed(lenses: Lenses, groups: dict[int, list[tuple[int, ...]]]) -> Lenses:
    spread = lenses.spread.copy()
    for lens, own in groups.items():
        for term in (term for group in own for term in group):
            spread[lens, term] = spread_of(term, lenses.size[lens])
    return replace(lenses, spread=spread)


def with_every_candidate(calibration: Calibration, lenses: Lenses) -> Lenses:
    """What a bundle must leave room for, if `choose_terms` is to use it."""
    testable = np.flatnonzero(np.bincount(lenses.of_view, minlength=len(lenses.kind)) >= MIN_VIEWS).tolist()
    return _freed(lenses, {lens: list(_candidates(calibration, lenses, lens, FINAL)) for lens in testable})


def _misfit(bundle: Bundle, estimate: Estimate, options: BundleOptions) -> tuple[np.ndarray, np.ndarray]:
    """Per lens, the weighted sum of squared errors, and its degrees of freedom."""
    rays, lenses = bundle.rays, estimate.lenses
    squares = np.square(bundle.residuals(estimate)).sum(axis=1)
    say, lens = bundle.say[rays.track], lenses.of_view[rays.view]
    freedom = say * np.maximum(2 - 3 / np.diff(rays.track_start)[rays.track], 0)
    costs = say * loss_weights(options.loss, options.scale_px, squares) * squares
    unknowns = 6 * np.bincount(lenses.of_view[np.diff(rays.by_view[0]) > 0], minlength=len(lenses.kind))
    return np.bincount(lens, costs, len(lenses.kind)) + 1e-9, np.maximum(
        np.bincount(lens, freedom, len(lenses.kind)) - unknowns, 1
    )


def _select(
    bars: dict[tuple[int, ...], float],
    covariance: np.ndarray,
    step: np.ndarray,
    cost: float,
    freedom: float,
    side: float,
) -> list[tuple[int, ...]]:
    """Greedily, the groups that pass. `covariance` and `step` are those of all candidates, freed together."""
    terms = [term for group in bars for term in group]
    information = np.linalg.inv(covariance)
    score, chosen = information @ step, []

    def gain_and_error(groups: list[tuple[int, ...]]) -> tuple[float, np.ndarray]:
        at = [terms.index(term) for group in groups for term in group]
        inverse = np.linalg.inv(information[np.ix_(at, at)])
        return float(score[at] @ inverse @ score[at]), np.sqrt(np.abs(np.diag(inverse)))

    while True:
        before, passed = gain_and_error(chosen)[0], {}
        left = max(cost - before, 0.02 * cost)  # the linear model is no better than that
        for group in (group for group in bars if group not in chosen):
            total, errors = gain_and_error([*chosen, group])
            gain = total - before
            variance = max(cost - total, 0.02 * cost) / freedom
            error = errors[-len(group) :].max() * variance**0.5 / side
            if DEBUG:
                print(
                    "   term",
                    group,
                    f"share {gain / left:.4f} chi2 {gain / variance:.0f} err {error:.4f}",
                    step.round(3),
                )
            if (
                gain > bars[group] * left
                and gain > MIN_CHI_SQUARE * variance
                and (group != CENTRE or error < MAX_CENTRE_ERROR)
            ):
                passed[group] = gain
        if not passed:
            return chosen
        chosen.append(max(passed, key=passed.__getitem__))


def choose_terms(
    calibration: Calibration, bundle: Bundle, estimate: Estimate, options: BundleOptions, bar: Bar
) -> Lenses:
    """The estimate's lenses, with the shared terms freed that pass. The very same object if none does."""
    lenses = estimate.lenses
    widest = with_every_candidate(calibration, lenses)
    tested = np.flatnonzero((widest.spread != lenses.spread).any(axis=1)).tolist()
    if not tested:
        return lenses
    inverse, rhs = bundle.system(
        bundle.reduce(estimate, options), replace(estimate, lenses=widest), options, GAUGE_DAMPING
    )
    if inverse is None:
        return lenses
    step, (costs, freedoms), chosen = inverse(rhs), _misfit(bundle, estimate, options), {}
    for lens in tested:
        bars = _candidates(calibration, lenses, lens, bar)
        at = [6 * bundle.lens_block[lens, term // 6] + term % 6 for group in bars for term in group]
        covariance = np.array([inverse(np.eye(1, len(rhs), k)[0])[at] for k in at])
        chosen[lens] = _select(bars, covariance, step[at], costs[lens], freedoms[lens], lenses.size[lens].max())
    return _freed(lenses, chosen) if any(chosen.values()) else lenses


def choose_zoom(
    calibration: Calibration, bundle: Bundle, estimate: Estimate, options: BundleOptions, bar: Bar
) -> Lenses:
    """The estimate's lenses, with a focal length per view where that passes, or else a distortion per view."""
    lenses, rays = estimate.lenses, bundle.rays
    num_views = np.bincount(lenses.of_view[np.diff(rays.by_view[0]) > 0], minlength=len(lenses.kind))
    may_split = calibration.is_pooled | [calibration.may_change_model(lens) for lens in range(len(num_views))]
    term = np.where(lenses.offset_spread[:, FOCAL] > 0, K1, FOCAL)
    every = np.arange(len(term))
    tested = may_split & (num_views >= 2) & (lenses.spread[every, term] > 0) & (lenses.offset_spread[every, term] == 0)
    if not tested.any():
        return lenses

    def split(which: np.ndarray, lenses: Lenses) -> Lenses:
        spread = lenses.offset_spread.copy()
        spread[which, term[which]] = [ZOOM_SPREAD[own] for own in term[which].tolist()]
        return replace(lenses, offset_spread=spread)

    widest = with_every_candidate(calibration, lenses)  # what shared terms can explain is no evidence of a zoom
    wide = Bundle(rays.through(split(tested, widest)), bundle.say)
    reduced, steps = wide.reduce(estimate, options), []
    for trial in (widest, wide.rays.lenses):
        inverse, rhs = wide.system(reduced, replace(estimate, lenses=trial), options, GAUGE_DAMPING)
        if inverse is None:
            return lenses
        steps.append(inverse(rhs))
    # With the shared unknowns at their optimum, the gain splits over the views' own terms.
    left = wide.pattern.times(reduced.matrix, steps[0])
    per_block = ((steps[1] - steps[0]) * (rhs - left)).reshape(-1, 6)
    views = np.flatnonzero(tested[lenses.of_view])
    lens = lenses.of_view[views]
    gains = np.bincount(lens, per_block[wide.offset_block[views], term[lens]], len(term))
    costs, freedoms = _misfit(bundle, estimate, options)
    variance = np.maximum(costs - gains, 0.02 * costs) / np.maximum(freedoms - num_views, 1)
    beyond_chance = gains - num_views * variance
    bars = np.where(calibration.is_pooled, bar.own_focal, bar.zoom)
    if DEBUG:
        print("   zoom", term, beyond_chance / costs, beyond_chance / variance, num_views)
    passed = (
        tested
        & (beyond_chance > bars * costs)
        & (beyond_chance > variance * (MIN_CHI_SQUARE + 6 * np.sqrt(2 * num_views)))
    )
    return (
        split(passed, lenses) if passed.any() and beyond_chance[tested].sum() > (bars * costs)[passed].sum() else lenses
    )


def without_idle_zoom(lenses: Lenses) -> Lenses:
    """A zoom that a few windows suggested, and that the whole model hardly uses, must pass the test again."""
    idle = np.zeros(len(lenses.kind), bool)
    for lens in np.flatnonzero(lenses.offset_spread.any(axis=1)).tolist():
        idle[lens] = lenses.offsets[lenses.of_view == lens, FOCAL].std() < IDLE_ZOOM
    if not idle.any():
        return lenses
    offsets, terms = np.where(idle[lenses.of_view, None], 0.0, lenses.offsets), lenses.terms.copy()
    for lens in np.flatnonzero(idle).tolist():
        terms[lens, :6] += lenses.offsets[lenses.of_view == lens].mean(axis=0)
    return replace(
        lenses, terms=terms, offsets=offsets, offset_spread=np.where(idle[:, None], 0.0, lenses.offset_spread)
    )


def choose_lenses(
    calibration: Calibration, bundle: Bundle, estimate: Estimate, options: BundleOptions, bar: Bar
) -> Lenses:
    """A zoom first, since shared terms would soak up some of it."""
    lenses = choose_zoom(calibration, bundle, estimate, options, bar)
    return choose_terms(calibration, bundle, estimate, options, bar) if lenses is estimate.lenses else lenses
