"""Calibrate on a few windows, so that the search starts from lenses that are nearly right."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gasfm_cli.geometry.bundle.projection import FOCAL
from gasfm_cli.geometry.bundle.solver import Bundle, BundleOptions, Estimate
from gasfm_cli.geometry.bundle.unknowns import Lenses, Measured
from gasfm_cli.geometry.residuals import CAUCHY
from gasfm_cli.geometry.triangulation import triangulate
from gasfm_cli.reconstruction.calibration.cameras import GUESS_SPREAD, Calibration
from gasfm_cli.reconstruction.calibration.choice import EARLY, free_more, with_every_zoom
from gasfm_cli.reconstruction.calibration.focal import (
    factor_from_pairs,
    for_the_network,
    with_focal_scaled,
    with_network_focal,
    with_plausible_fisheyes,
)
from gasfm_cli.reconstruction.search import Search
from gasfm_cli.reconstruction.windows.plan import plan_keyframe_windows
from gasfm_cli.reconstruction.windows.settle import Settled
from gasfm_cli.scene import Pairs, Poses

PROBE_WINDOWS = 5
WIDE_ERROR = 0.01  # of the image's longer side: what a wrong lens may leave in a window that is otherwise right
SETTLED_CHANGE = 0.2  # of the focal length's logarithm; after more, the windows are predicted and settled again
MAX_ROUNDS = 3
MAX_CHOICES = 3
POOR_FIT = 0.3  # times the inlier threshold: a median error that noise and false matches seldom cause
RIVAL_FACTOR = 2.5  # between the focal lengths that are started from
RIVAL_MARGIN, ZOOM_MARGIN = 0.9, 0.65  # of the best error so far, which a rival must get under


@dataclass(frozen=True, eq=False)
class Probe:
    lenses: Lenses
    error_px: float  # the mean over the windows' observations, with outliers at the threshold
    median_px: float
    poses: Poses  # of the windows' views, one window after the other


def wide_error_px(lenses: Lenses, max_error_px: float) -> float:
    return max(WIDE_ERROR * float(np.median(lenses.size.max(axis=1))), max_error_px)


def _some_windows(plan: list[np.ndarray], lenses: Lenses, whole_zoom: bool) -> list[np.ndarray]:
    """A few from all over, and more until each free lens is in one; if `whole_zoom`, each view of a zoom."""
    chosen = set(np.linspace(0, len(plan) - 1, min(PROBE_WINDOWS, len(plan))).round().astype(int).tolist())
    zooms = (lenses.offset_spread[lenses.of_view, FOCAL] > 0) & whole_zoom
    unknown = np.where(zooms, len(lenses.kind) + np.arange(len(zooms)), lenses.of_view)
    covered = np.zeros(len(lenses.kind) + len(zooms), bool)
    covered[: len(lenses.kind)] = ~lenses.spread.any(axis=1)
    for k in [*sorted(chosen), *range(len(plan))]:
        if k in chosen or not covered[unknown[plan[k]]].all():
            chosen.add(k)
            covered[unknown[plan[k]]] = True
    return [plan[k] for k in sorted(chosen)]


def _side_by_side(rays: Measured, windows: list[Settled]) -> tuple[Measured, Poses, np.ndarray]:
    """The windows as one scene in which they share only lenses; its poses; and the view behind each of its own."""
    views = np.concatenate([settled.window.views for settled in windows])
    obs = np.concatenate([settled.window.obs for settled in windows])
    parts = [settled.window.rays for settled in windows]
    view_starts = np.cumsum([0, *(part.num_views for part in parts)])
    track_starts = np.cumsum([0, *(part.num_tracks for part in parts)])
    view = np.concatenate([part.view + start for part, start in zip(parts, view_starts, strict=False)])
    track = np.concatenate([part.track + start for part, start in zip(parts, track_starts, strict=False)])
    scene = Measured.of(view, track, rays.xy[obs], int(track_starts[-1]), rays.lenses.of_views(views))
    poses = Poses.from_matrices(np.concatenate([s.poses.only(s.fitting).cam_from_world for s in windows]))
    return scene, poses, views


def calibrate_windows(
    calibration: Calibration, rays: Measured, windows: list[Settled], wide_px: float, max_error_px: float
) -> Probe:
    scene, poses, views = _side_by_side(rays, windows)
    scales_px = [wide_px / 2, max_error_px / 2]
    for choices_left in reversed(range(MAX_CHOICES)):
        structure = triangulate(scene, poses, 2 * wide_px)
        obs = np.flatnonzero(structure.inliers)
        if not len(obs):
            break
        bundle = Bundle(scene.part(obs))
        estimate = Estimate(poses.cam_from_world, structure.points[np.unique(scene.track[obs])], scene.lenses)
        for scale_px in scales_px:
            options = BundleOptions(CAUCHY, scale_px, noise_px=max_error_px / 4, max_iterations=25, tolerance=5e-4)
            estimate = bundle.solve(estimate, options)
        scene, poses = scene.through(estimate.lenses), Poses.from_matrices(estimate.cameras)
        # A missing term shows in the errors that a tight loss would call outliers.
        loose_px = max(max_error_px / 2, 4 * float(np.median(np.hypot(*estimate.residuals(bundle.rays).T))))
        loose = replace(options, scale_px=loose_px)
        wider = free_more(calibration, bundle, estimate, loose, EARLY) if choices_left else None
        if wider is None:
            break
        scene = scene.through(wider)
    structure = triangulate(scene, poses, max_error_px)
    fitted = Estimate(poses.cam_from_world, structure.points, scene.lenses)
    errors_px = np.hypot(*fitted.residuals(scene).T)  # in true pixels: angles would favour short focal lengths
    error_px = float(np.fmin(errors_px, max_error_px).mean())
    offsets, weight = rays.lenses.offsets.copy(), scene.per_view(structure.inliers)
    order = np.argsort(weight)
    offsets[views[order]] = scene.lenses.offsets[order]  # of a view in several windows, that of its best stands
    return Probe(
        replace(scene.lenses, of_view=rays.lenses.of_view, offsets=offsets),
        error_px,
        float(np.median(np.fmin(errors_px, wide_px))),
        poses,
    )


def _is_convincing(probe: Probe, start: Lenses, search: Search) -> bool:
    """Such a fit is worth no further probe, if the matches are verified or the network chose the start."""
    by_network = np.array_equal(for_the_network(start, search.predictor), start.spread[:, FOCAL] > 0)
    return (search.verified or by_network) and probe.median_px < POOR_FIT * search.max_error_px


def _probe(
    calibration: Calibration, rays: Measured, plan: list[np.ndarray], search: Search, whole_zoom: bool = False
) -> Probe:
    """Settle and calibrate, and again if that moved the lenses far."""
    wide_px = wide_error_px(rays.lenses, search.max_error_px)
    tolerant, chosen, probes = replace(search, max_error_px=wide_px), _some_windows(plan, rays.lenses, whole_zoom), []
    for _ in range(MAX_ROUNDS):
        probe = calibrate_windows(
            calibration, rays, tolerant.settle_windows(rays, chosen), wide_px, search.max_error_px
        )
        probes.append(probe)
        change = np.quantile(np.abs(np.log(probe.lenses.focal_px / rays.focal_px))[np.concatenate(chosen)], 0.9)
        if change < SETTLED_CHANGE or _is_convincing(probe, rays.lenses, search):
            break
        rays = rays.through(probe.lenses)
    return min(probes, key=lambda probe: probe.error_px)


def _without_refuted_priors(lenses: Lenses) -> Lenses:
    """A prior on the focal length that the windows contradict is taken for wrong, not met halfway."""
    terms, expected, spread = lenses.terms[:, FOCAL], lenses.expected.copy(), lenses.spread.copy()
    refuted = (spread[:, FOCAL] > 0) & (np.abs(terms - expected[:, FOCAL]) > 2 * spread[:, FOCAL])
    expected[refuted, FOCAL], spread[refuted, FOCAL] = terms[refuted], GUESS_SPREAD
    return replace(lenses, expected=expected, spread=spread)


def first_calibration(calibration: Calibration, rays: Measured, pairs: Pairs | None, search: Search) -> Measured:
    """The rays through lenses that fit a few windows. Other starts are tried unless the first one convinces."""
    start = with_plausible_fisheyes(rays.lenses)
    factor = factor_from_pairs(start, pairs)
    start = with_focal_scaled(start, factor or 1.0)
    rays = rays.through(start)
    plan = plan_keyframe_windows(rays, cover=1)
    if not plan:
        return rays
    if factor is None:
        start = with_network_focal(rays, _some_windows(plan, start, whole_zoom=False), search.predictor)
        rays = rays.through(start)
    best, poor_px = _probe(calibration, rays, plan, search), POOR_FIT * search.max_error_px
    if not _is_convincing(best, start, search):
        for factor in (1 / RIVAL_FACTOR, RIVAL_FACTOR):
            rival = _probe(calibration, rays.through(with_focal_scaled(start, factor)), plan, search)
            best = rival if rival.error_px < RIVAL_MARGIN * best.error_px else best
    if best.median_px > poor_px and (zooming := with_every_zoom(calibration, start)).offset_spread.any():
        rival = _probe(calibration, rays.through(zooming), plan, search)
        best = rival if rival.error_px < ZOOM_MARGIN * best.error_px else best
    if best.lenses.offset_spread.any():
        best = _probe(calibration, rays.through(best.lenses), plan, search, whole_zoom=True)
    return rays.through(_without_refuted_priors(best.lenses))
