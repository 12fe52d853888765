"""Calibrate on a few windows, so that the search starts from lenses that are nearly right."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gasfm_cli.geometry.camera.intrinsics import Intrinsics, Observations
from gasfm_cli.geometry.camera.projection import FOCAL
from gasfm_cli.geometry.triangulation import triangulate
from gasfm_cli.optim.bundle.solver import Bundle, BundleOptions, Estimate
from gasfm_cli.optim.residuals import CAUCHY
from gasfm_cli.scene import Pairs, Poses
from gasfm_cli.sfm.calibration.cameras import GUESS_SPREAD, Calibration
from gasfm_cli.sfm.calibration.choice import EARLY, free_more, with_every_zoom
from gasfm_cli.sfm.initialize.focal_guesses import (
    factor_from_pairs,
    for_the_network,
    with_focal_scaled,
    with_network_focal,
    with_plausible_fisheyes,
)
from gasfm_cli.sfm.initialize.search import Search
from gasfm_cli.sfm.initialize.windows.plan import plan_keyframe_windows
from gasfm_cli.sfm.initialize.windows.solve import SolvedWindow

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
    intrinsics: Intrinsics
    error_px: float  # the mean over the windows' observations, with outliers at the threshold
    median_px: float
    poses: Poses  # of the windows' views, one window after the other


def wide_error_px(intrinsics: Intrinsics, max_error_px: float) -> float:
    return max(WIDE_ERROR * float(np.median(intrinsics.size.max(axis=1))), max_error_px)


def _some_windows(plan: list[np.ndarray], intrinsics: Intrinsics, whole_zoom: bool) -> list[np.ndarray]:
    """A few from all over, and more until each free lens is in one; if `whole_zoom`, each view of a zoom."""
    chosen = set(np.linspace(0, len(plan) - 1, min(PROBE_WINDOWS, len(plan))).round().astype(int).tolist())
    zooms = (intrinsics.offset_sigma[intrinsics.of_view, FOCAL] > 0) & whole_zoom
    unknown = np.where(zooms, len(intrinsics.kind) + np.arange(len(zooms)), intrinsics.of_view)
    covered = np.zeros(len(intrinsics.kind) + len(zooms), bool)
    covered[: len(intrinsics.kind)] = ~intrinsics.prior_sigma.any(axis=1)
    for k in [*sorted(chosen), *range(len(plan))]:
        if k in chosen or not covered[unknown[plan[k]]].all():
            chosen.add(k)
            covered[unknown[plan[k]]] = True
    return [plan[k] for k in sorted(chosen)]


def _side_by_side(rays: Observations, windows: list[SolvedWindow]) -> tuple[Observations, Poses, np.ndarray]:
    """The windows as one scene in which they share only lenses; its poses; and the view behind each of its own."""
    views = np.concatenate([solved.window.views for solved in windows])
    obs = np.concatenate([solved.window.obs for solved in windows])
    parts = [solved.window.rays for solved in windows]
    view_starts = np.cumsum([0, *(part.num_views for part in parts)])
    track_starts = np.cumsum([0, *(part.num_tracks for part in parts)])
    view = np.concatenate([part.view + start for part, start in zip(parts, view_starts, strict=False)])
    track = np.concatenate([part.track + start for part, start in zip(parts, track_starts, strict=False)])
    scene = Observations.of(view, track, rays.xy[obs], int(track_starts[-1]), rays.intrinsics.of_views(views))
    poses = Poses.from_matrices(np.concatenate([s.poses.only(s.fitting).cam_from_world for s in windows]))
    return scene, poses, views


def calibrate_windows(
    calibration: Calibration, rays: Observations, windows: list[SolvedWindow], wide_px: float, max_error_px: float
) -> Probe:
    scene, poses, views = _side_by_side(rays, windows)
    scales_px = [wide_px / 2, max_error_px / 2]
    for choices_left in reversed(range(MAX_CHOICES)):
        structure = triangulate(scene, poses, 2 * wide_px)
        obs = np.flatnonzero(structure.inliers)
        if not len(obs):
            break
        bundle = Bundle(scene.subset(obs))
        estimate = Estimate(poses.cam_from_world, structure.points[np.unique(scene.track[obs])], scene.intrinsics)
        for scale_px in scales_px:
            options = BundleOptions(CAUCHY, scale_px, noise_px=max_error_px / 4, max_iterations=25, tolerance=5e-4)
            estimate = bundle.solve(estimate, options)
        scene, poses = scene.with_intrinsics(estimate.intrinsics), Poses.from_matrices(estimate.cameras)
        # A missing term shows in the errors that a tight loss would call outliers.
        loose_px = max(max_error_px / 2, 4 * float(np.median(np.hypot(*estimate.residuals(bundle.rays).T))))
        loose = replace(options, scale_px=loose_px)
        wider = free_more(calibration, bundle, estimate, loose, EARLY) if choices_left else None
        if wider is None:
            break
        scene = scene.with_intrinsics(wider)
    structure = triangulate(scene, poses, max_error_px)
    fitted = Estimate(poses.cam_from_world, structure.points, scene.intrinsics)
    errors_px = np.hypot(*fitted.residuals(scene).T)  # in true pixels: angles would favour short focal lengths
    error_px = float(np.fmin(errors_px, max_error_px).mean())
    offsets, weight = rays.intrinsics.offsets.copy(), scene.per_view(structure.inliers)
    order = np.argsort(weight)
    offsets[views[order]] = scene.intrinsics.offsets[order]  # of a view in several windows, that of its best stands
    return Probe(
        replace(scene.intrinsics, of_view=rays.intrinsics.of_view, offsets=offsets),
        error_px,
        float(np.median(np.fmin(errors_px, wide_px))),
        poses,
    )


def _is_convincing(probe: Probe, start: Intrinsics, search: Search) -> bool:
    """Such a fit is worth no further probe, if the matches are verified or the network chose the start."""
    by_network = np.array_equal(for_the_network(start, search.predictor), start.prior_sigma[:, FOCAL] > 0)
    return (search.verified or by_network) and probe.median_px < POOR_FIT * search.max_error_px


def _probe(
    calibration: Calibration, rays: Observations, plan: list[np.ndarray], search: Search, whole_zoom: bool = False
) -> Probe:
    """Settle and calibrate, and again if that moved the lenses far."""
    wide_px = wide_error_px(rays.intrinsics, search.max_error_px)
    tolerant, chosen, probes = (
        replace(search, max_error_px=wide_px),
        _some_windows(plan, rays.intrinsics, whole_zoom),
        [],
    )
    for _ in range(MAX_ROUNDS):
        probe = calibrate_windows(calibration, rays, tolerant.solve_windows(rays, chosen), wide_px, search.max_error_px)
        probes.append(probe)
        change = np.quantile(np.abs(np.log(probe.intrinsics.focal_px / rays.focal_px))[np.concatenate(chosen)], 0.9)
        if change < SETTLED_CHANGE or _is_convincing(probe, rays.intrinsics, search):
            break
        rays = rays.with_intrinsics(probe.intrinsics)
    return min(probes, key=lambda probe: probe.error_px)


def _without_refuted_priors(intrinsics: Intrinsics) -> Intrinsics:
    """A prior on the focal length that the windows contradict is taken for wrong, not met halfway."""
    terms, expected, spread = intrinsics.terms[:, FOCAL], intrinsics.prior_mean.copy(), intrinsics.prior_sigma.copy()
    refuted = (spread[:, FOCAL] > 0) & (np.abs(terms - expected[:, FOCAL]) > 2 * spread[:, FOCAL])
    expected[refuted, FOCAL], spread[refuted, FOCAL] = terms[refuted], GUESS_SPREAD
    return replace(intrinsics, prior_mean=expected, prior_sigma=spread)


def first_calibration(
    calibration: Calibration, rays: Observations, pairs: Pairs | None, search: Search
) -> Observations:
    """The rays through lenses that fit a few windows. Other starts are tried unless the first one convinces."""
    start = with_plausible_fisheyes(rays.intrinsics)
    factor = factor_from_pairs(start, pairs)
    start = with_focal_scaled(start, factor or 1.0)
    rays = rays.with_intrinsics(start)
    plan = plan_keyframe_windows(rays, cover=1)
    if not plan:
        return rays
    if factor is None:
        start = with_network_focal(rays, _some_windows(plan, start, whole_zoom=False), search.predictor)
        rays = rays.with_intrinsics(start)
    best, poor_px = _probe(calibration, rays, plan, search), POOR_FIT * search.max_error_px
    if not _is_convincing(best, start, search):
        for factor in (1 / RIVAL_FACTOR, RIVAL_FACTOR):
            rival = _probe(calibration, rays.with_intrinsics(with_focal_scaled(start, factor)), plan, search)
            best = rival if rival.error_px < RIVAL_MARGIN * best.error_px else best
    if best.median_px > poor_px and (zooming := with_every_zoom(calibration, start)).offset_sigma.any():
        rival = _probe(calibration, rays.with_intrinsics(zooming), plan, search)
        best = rival if rival.error_px < ZOOM_MARGIN * best.error_px else best
    if best.intrinsics.offset_sigma.any():
        best = _probe(calibration, rays.with_intrinsics(best.intrinsics), plan, search, whole_zoom=True)
    return rays.with_intrinsics(_without_refuted_priors(best.intrinsics))
