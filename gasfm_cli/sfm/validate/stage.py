"""Weigh the evidence against a finished model. Where a few views cause the doubt, leave them out."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gasfm_cli.geometry.camera.projection import CX, CY, FOCAL
from gasfm_cli.scene import Tracks
from gasfm_cli.sfm.initialize.search import Found
from gasfm_cli.sfm.part import Doubt, Uncertainty
from gasfm_cli.sfm.refine.stage import Refined
from gasfm_cli.sfm.register.repair import Checked, check
from gasfm_cli.sfm.validate.patterns import (
    NO_GAIN,
    Pattern,
    odd_sized_views,
    residual_pattern,
    try_other_lenses,
)
from gasfm_cli.sfm.validate.uncertainty import estimate_uncertainty

WEAK_PAIR_DEG, LOOSE_PAIR_DEG = 0.4, 0.7  # a pair's expected error, for a warning and a doubt; at 1, AUC at 5 is 80
LOOSE_VIEW_DEG, LOOSE_VIEW_SHIFT = 1.5, 0.2  # a view's standard deviations; the shift is a share of the scene's radius
PATTERN_SHARE, PATTERN_DEG = 0.35, 0.035  # of the squared error that neighbours in the image share, and its root
VIEW_PATTERN_SHARE, VIEW_PATTERN_DEG, MIN_PATTERN_OBS = 0.6, 0.08, 40  # the same for one view, where chance is larger
LENS_HARM_DEG, VIEW_HARM_DEG = 0.35, 0.14  # for shared terms and for terms per view, see LensTrial
LENS_MOVES_DEG = 0.95  # what other intrinsics must do to a pair at least
ALWAYS_TRIED_VIEWS, FAINT_PATTERN = 100, 0.025  # with more views, other intrinsics are tried only on some sign
PLAUSIBLE_FOCAL = (0.1, 60.0)  # times the image's longer side
FEW_VIEWS = 0.15  # the share that may be left out to remove a doubt

WEAK = "The tracks fix relative poses only to about {:.1f}°. Add tracks, or views from further apart."
LOOSE = "the tracks fix its pose only loosely"
PATTERNED = "its errors have a pattern, as if it had another size or lens than its camera"
DROPPED = (LOOSE, PATTERNED)


@dataclass(frozen=True, eq=False)
class Judged:
    refined: Refined  # without the views that were left out
    reasons: np.ndarray  # (num_views,) why a view has no pose
    uncertainty: Uncertainty
    doubts: list[Doubt]
    warnings: list[str]


def _loose_views(uncertainty: Uncertainty) -> np.ndarray:
    return (uncertainty.rotation_deg > LOOSE_VIEW_DEG) | (uncertainty.position > LOOSE_VIEW_SHIFT)


def _patterned_views(pattern: Pattern) -> np.ndarray:
    is_large = pattern.shared > np.maximum(VIEW_PATTERN_DEG**2, VIEW_PATTERN_SHARE * (pattern.shared + pattern.own))
    return is_large & (pattern.count >= MIN_PATTERN_OBS)


def _about_links(tracks: Tracks, broken: np.ndarray) -> Iterator[Doubt]:
    if len(broken):
        links = list(dict.fromkeys(map(tuple, np.sort(broken, axis=1).tolist())))
        a, b = (tracks.names[i] for i in links[0])
        count = (
            f"{len(links)} strongly matched pairs of views, such as {a} and {b}, do"
            if len(links) > 1
            else f"{a} and {b} are strongly matched, but do"
        )
        yield Doubt(
            "links",
            f"{count} not fit the model: repeated structure may have folded it, or a loop did not close.",
            "Match only photos that are near in the capture, mask the repeated objects, "
            "or add photos that show them together.",
            tracks.image_ids[np.unique(broken)].tolist(),
            [(int(tracks.image_ids[i]), int(tracks.image_ids[j])) for i, j in links],
        )


def _about_lenses(tracks: Tracks, refined: Refined, pattern: Pattern) -> Iterator[Doubt]:
    """One cause at most, since they overlap."""
    intrinsics, posed = refined.estimate.intrinsics, refined.poses.registered
    size, table = intrinsics.size[intrinsics.of_view], intrinsics.table
    focal, centre = table[:, FOCAL] / size.max(axis=1), table[:, [CX, CY]] / size
    is_wild = (focal < PLAUSIBLE_FOCAL[0]) | (focal > PLAUSIBLE_FOCAL[1]) | (np.abs(centre - 0.5).max(axis=1) > 0.5)
    is_wild &= posed & (intrinsics.prior_sigma[intrinsics.of_view, FOCAL] > 0)
    shared, own = (np.average(values, weights=pattern.count) for values in (pattern.shared, pattern.own))
    sizes_may_differ = intrinsics.any_free and (tracks.pairs is None or bool(intrinsics.offset_sigma.any()))
    patterned, odd_sized = _patterned_views(pattern), odd_sized_views(refined.bundle.rays.with_intrinsics(intrinsics))
    is_worth_trying = posed.sum() <= ALWAYS_TRIED_VIEWS or shared > FAINT_PATTERN * (shared + own)
    trial, per_view = try_other_lenses(refined, sizes_may_differ) if is_worth_trying else (NO_GAIN, NO_GAIN)
    if is_wild.any():
        yield Doubt(
            "lens",
            "The estimated focal length or principal point is one that no lens has.",
            "Give the intrinsics, or the lens's model and the image's size, with --camera.",
            tracks.image_ids[is_wild].tolist(),
        )
    elif odd_sized.any() or (per_view.harm_deg > VIEW_HARM_DEG and per_view.moves_deg > LENS_MOVES_DEG):
        yield Doubt(
            "residuals",
            "Images that share a camera seem to have different sizes, crops or orientations.",
            "Give each size of image its own camera; in a table, add the columns width and height.",
            tracks.image_ids[odd_sized if odd_sized.any() else posed].tolist(),
        )
    elif trial.harm_deg > LENS_HARM_DEG and trial.moves_deg > LENS_MOVES_DEG:
        yield Doubt(
            "lens",
            f"Other intrinsics would remove {min(trial.gain, 1):.0%} of the squared error, "
            f"and change the poses by about {trial.moves_deg:.1f}°.",
            "Check the intrinsics and the camera model, or have them estimated: "
            "--refine-intrinsics, or --camera with a richer model alone.",
            tracks.image_ids[posed].tolist(),
        )
    elif patterned.any() or shared > max(PATTERN_DEG**2, PATTERN_SHARE * (shared + own)):
        worst = patterned if patterned.any() else posed & (pattern.shared >= shared)
        yield Doubt(
            "residuals",
            f"The errors have a pattern of {np.sqrt(pattern.shared[worst].mean()):.2f}° over the image, "
            "which no noise has: a wrong camera model, or images of different sizes that share a camera.",
            "Give each size of image its own camera, try --camera-per-image, or name the lens's model with --camera.",
            tracks.image_ids[worst].tolist(),
        )


def _about_uncertainty(tracks: Tracks, uncertainty: Uncertainty) -> Iterator[Doubt]:
    loose = _loose_views(uncertainty)
    if uncertainty.pair_deg > LOOSE_PAIR_DEG or loose.any():
        concerned = loose if loose.any() else uncertainty.rotation_deg >= np.nanmedian(uncertainty.rotation_deg)
        yield Doubt(
            "uncertainty",
            f"The tracks fix relative poses only to about {uncertainty.pair_deg:.1f}°, "
            f"and the loosest view to {np.nanmax(uncertainty.rotation_deg):.1f}°.",
            "Add tracks or views from further apart, or give the intrinsics if they are known.",
            tracks.image_ids[concerned].tolist(),
        )


def judge(
    tracks: Tracks, found: Found, refined: Refined, adjust: Callable[[Checked], Refined], max_error_px: float
) -> Judged:
    def weigh(refined: Refined, reasons: np.ndarray) -> tuple[Judged, Pattern]:
        uncertainty, pattern = estimate_uncertainty(refined), residual_pattern(refined, max_error_px)
        doubts = [*_about_lenses(tracks, refined, pattern), *_about_uncertainty(tracks, uncertainty)]
        warnings = [WEAK.format(uncertainty.pair_deg)] if not doubts and uncertainty.pair_deg > WEAK_PAIR_DEG else []
        return Judged(refined, reasons, uncertainty, doubts, warnings), pattern

    judged, pattern = weigh(refined, found.checked.verdict.reasons)
    loose, patterned, posed = _loose_views(judged.uncertainty), _patterned_views(pattern), refined.poses.registered
    if 0 < (loose | patterned).sum() <= FEW_VIEWS * posed.sum():
        rest = check(refined.rays, refined.poses.only(posed & ~loose & ~patterned), found.checked.origins, max_error_px)
        if rest.verdict.trusted.sum() >= (1 - FEW_VIEWS) * posed.sum():
            reasons = np.select([patterned, loose, posed], [PATTERNED, LOOSE, rest.verdict.reasons], judged.reasons)
            fewer = weigh(adjust(rest), reasons)[0]
            judged = judged if fewer.doubts else fewer
    judged.doubts[:0] = _about_links(tracks, found.broken)
    return judged
