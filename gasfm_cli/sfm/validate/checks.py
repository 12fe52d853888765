"""The checks of a refined model. Each yields the findings that it has evidence for. A new one goes into CHECKS."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gasfm_cli.geometry.camera.terms import FOCAL
from gasfm_cli.scene import Finding
from gasfm_cli.sfm.calibration.turntable import is_turntable
from gasfm_cli.sfm.findings import CHECK_FAILED
from gasfm_cli.sfm.model import Model, Uncertainty
from gasfm_cli.sfm.validate import findings
from gasfm_cli.sfm.validate.patterns import NO_GAIN, Pattern, odd_sized_views, residual_pattern, try_other_intrinsics
from gasfm_cli.sfm.validate.uncertainty import estimate_uncertainty

log = logging.getLogger(__name__)

MAX_PAIR_DEG = 0.7  # a pair's expected error; at 1 degree, the pose AUC at 5 degrees is 80
MAX_INFERRED_PAIR_DEG = 0.5  # where images were found to differ, since they may differ in other ways than were modelled
MAX_VIEW_DEG = 1.5  # the standard deviation of a view's rotation
MAX_VIEW_SHIFT = 0.2  # and of its position, as a share of the scene's radius
PATTERN_SHARE, PATTERN_DEG = 0.35, 0.035  # of the squared error that neighbours in the image share, and its root
VIEW_PATTERN_SHARE, VIEW_PATTERN_DEG = 0.6, 0.08  # the same for one view, where chance is larger
MIN_PATTERN_OBS = 40
SHARED_HARM_DEG, VIEW_HARM_DEG = 0.35, 0.14  # for shared terms and for terms per view, see IntrinsicsTrial
SURE_HARM_DEG = 0.07  # for shared terms whose gain exceeds the pattern
MIN_CHANGE_DEG = 0.95  # what other intrinsics must do to a pair at least
ALWAYS_TRIED_VIEWS = 100  # with more views, other intrinsics are tried only if there is a faint pattern
FAINT_PATTERN = 0.025
PLAUSIBLE_FOCAL = (0.1, 60.0)  # times the image's longer side


@dataclass(frozen=True, eq=False)
class Measurements:
    """What several checks need, and is costly to compute."""

    uncertainty: Uncertainty | None  # None if it cannot be computed
    pattern: Pattern

    @classmethod
    def of(cls, model: Model, max_error_px: float) -> Measurements:
        try:
            uncertainty = estimate_uncertainty(model)
        except np.linalg.LinAlgError:
            uncertainty = None
        return cls(uncertainty, residual_pattern(model, max_error_px))

    @property
    def uncertain_views(self) -> np.ndarray:
        if self.uncertainty is None:
            return np.zeros(len(self.pattern.count), bool)
        return (self.uncertainty.rotation_deg > MAX_VIEW_DEG) | (self.uncertainty.position > MAX_VIEW_SHIFT)

    @property
    def has_faint_pattern(self) -> bool:
        pattern = self.pattern
        return bool(pattern.count @ pattern.shared > FAINT_PATTERN * pattern.count @ (pattern.shared + pattern.own))

    @property
    def patterned_views(self) -> np.ndarray:
        pattern = self.pattern
        is_large = pattern.shared > np.maximum(VIEW_PATTERN_DEG**2, VIEW_PATTERN_SHARE * (pattern.shared + pattern.own))
        return is_large & (pattern.count >= MIN_PATTERN_OBS)


def _implausible_views(model: Model) -> np.ndarray:
    """The posed views whose estimated focal length or principal point no lens has."""
    intrinsics = model.intrinsics
    size = intrinsics.size[intrinsics.of_view]
    focal = intrinsics.table[:, FOCAL] / size.max(axis=1)
    is_estimated = intrinsics.prior_sigma[intrinsics.of_view, FOCAL] > 0
    return (
        model.poses.registered
        & is_estimated
        & (intrinsics.has_centre_outside | (focal < PLAUSIBLE_FOCAL[0]) | (focal > PLAUSIBLE_FOCAL[1]))
    )


def check_intrinsics(model: Model, measured: Measurements) -> Iterator[Finding]:
    """One cause at most, since they overlap."""
    intrinsics, posed, image_ids = model.intrinsics, model.poses.registered, model.tracks.image_ids
    if (implausible := _implausible_views(model)).any():
        yield findings.IMPLAUSIBLE_LENS(image_ids[implausible])
        return
    if (odd_sized := odd_sized_views(model.problem.observations.with_intrinsics(intrinsics))).any():
        yield findings.MIXED_IMAGE_SIZES(image_ids[odd_sized])
        return

    pattern, patterned = measured.pattern, measured.patterned_views
    shared = np.average(pattern.shared, weights=pattern.count)
    total = shared + np.average(pattern.own, weights=pattern.count)
    sizes_may_differ = intrinsics.any_free and (model.tracks.pairs is None or bool(intrinsics.offset_sigma.any()))
    is_worth_trying = posed.sum() <= ALWAYS_TRIED_VIEWS or measured.has_faint_pattern
    try:
        trial, per_view = try_other_intrinsics(model, sizes_may_differ) if is_worth_trying else (NO_GAIN, NO_GAIN)
    except np.linalg.LinAlgError:
        yield CHECK_FAILED(image_ids[posed], subject="the intrinsics")
        return
    log.info(
        "%.0f%% of the squared error is a pattern over the image. Freeing all camera terms would remove %.0f%% of it, "
        "and change relative poses by %.2f°.",
        100 * max(shared, 0) / max(total, 1e-30),
        100 * max(trial.gain, 0),
        trial.moves_deg,
    )
    max_harm_deg = SURE_HARM_DEG if trial.exceeds_pattern else SHARED_HARM_DEG
    if per_view.harm_deg > VIEW_HARM_DEG and per_view.moves_deg > MIN_CHANGE_DEG:
        yield findings.MIXED_IMAGE_SIZES(image_ids[posed])
    elif trial.harm_deg > max_harm_deg and trial.moves_deg > MIN_CHANGE_DEG:
        yield findings.WRONG_INTRINSICS(image_ids[posed], gain=min(trial.gain, 1), change_deg=trial.moves_deg)
    elif patterned.any() or shared > max(PATTERN_DEG**2, PATTERN_SHARE * total):
        worst = patterned if patterned.any() else posed & (pattern.shared >= shared)
        yield findings.RESIDUAL_PATTERN(image_ids[worst], pattern_deg=np.sqrt(pattern.shared[worst].mean()))


def check_uncertainty(model: Model, measured: Measurements) -> Iterator[Finding]:
    uncertainty, uncertain = measured.uncertainty, measured.uncertain_views
    if uncertainty is None:
        yield CHECK_FAILED(model.tracks.image_ids[model.poses.registered], subject="the poses' uncertainty")
        return
    worst_view_deg = np.nanmax(uncertainty.rotation_deg)
    log.info(
        "The noise leaves relative poses uncertain by %.3f°, and the least certain rotation by %.3f°.",
        uncertainty.pair_deg,
        worst_view_deg,
    )
    differ_by_image = model.intrinsics.offset_sigma[~model.calibration.is_pooled].any()  # a zoom, or stabilisation
    if uncertainty.pair_deg > (MAX_INFERRED_PAIR_DEG if differ_by_image else MAX_PAIR_DEG) or uncertain.any():
        views = uncertain if uncertain.any() else uncertainty.rotation_deg >= np.nanmedian(uncertainty.rotation_deg)
        yield findings.UNCERTAIN_POSES(
            model.tracks.image_ids[views], pair_deg=uncertainty.pair_deg, worst_view_deg=worst_view_deg
        )


def check_turntable(model: Model, measured: Measurements) -> Iterator[Finding]:
    if model.intrinsics.any_free and is_turntable(model.poses):
        yield findings.TURNTABLE()


Check = Callable[[Model, Measurements], Iterator[Finding]]
CHECKS: tuple[Check, ...] = (
    check_intrinsics,
    check_uncertainty,
    check_turntable,
)
