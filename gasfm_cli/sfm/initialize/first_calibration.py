"""Calibrate on a few windows, so that the search starts from lenses that are nearly right."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np

from gasfm_cli.geometry.camera.intrinsics import Intrinsics, Observations
from gasfm_cli.geometry.camera.terms import FOCAL
from gasfm_cli.geometry.triangulation import triangulate
from gasfm_cli.optim.bundle.solver import Bundle, BundleOptions, Estimate
from gasfm_cli.optim.residuals import CAUCHY
from gasfm_cli.scene import Poses
from gasfm_cli.sfm.calibration.cameras import Calibration
from gasfm_cli.sfm.calibration.choice import EARLY, free_more, with_every_zoom
from gasfm_cli.sfm.context import Context
from gasfm_cli.sfm.initialize.focal_guesses import (
    factor_from_pairs,
    for_the_network,
    with_focal_scaled,
    with_network_focal,
)
from gasfm_cli.sfm.initialize.windows.plan import plan_keyframe_windows
from gasfm_cli.sfm.initialize.windows.predict import solve_windows
from gasfm_cli.sfm.initialize.windows.solve import SolvedWindow
from gasfm_cli.sfm.model import Model

log = logging.getLogger(__name__)

PROBE_WINDOWS = 5
WIDE_ERROR = 0.01  # of the image's longer side: what a wrong lens may leave in a window that is otherwise right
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


def _is_convincing(probe: Probe, start: Model, context: Context) -> bool:
    """Such a fit is worth no further probe, if the matches are verified or the network chose the start."""
    is_free = start.intrinsics.prior_sigma[:, FOCAL] > 0
    by_network = np.array_equal(for_the_network(start.intrinsics, context.predictor), is_free)
    return (start.tracks.is_verified or by_network) and probe.median_px < POOR_FIT * context.max_error_px


def _probe(name: str, model: Model, plan: list[np.ndarray], context: Context, whole_zoom: bool = False) -> Probe:
    """Solve some windows, and calibrate on them."""
    wide_px = wide_error_px(model.intrinsics, context.max_error_px)
    chosen = _some_windows(plan, model.intrinsics, whole_zoom)
    windows = solve_windows(model.observations, chosen, context, wide_px, skip_sure_twins=len(chosen) > 1)
    probe = calibrate_windows(model.calibration, model.observations, windows, wide_px, context.max_error_px)
    log.info(
        "Focal length from %s, %.0f px: %d windows move it to %.0f px, with a mean error of %.2f px.",
        name,
        np.median(model.intrinsics.focal_px),
        len(chosen),
        np.median(probe.intrinsics.focal_px),
        probe.error_px,
    )
    return probe


def first_calibration(model: Model, context: Context) -> Model:
    """With intrinsics that fit a few windows. Other starts are tried unless the first one convinces."""
    factor = factor_from_pairs(model.intrinsics, model.tracks.pairs)
    start = with_focal_scaled(model.intrinsics, factor or 1.0)
    model = model.with_intrinsics(start)
    plan = plan_keyframe_windows(model.observations, cover=1)
    if not plan:
        return model
    source = "the pairs' fundamental matrices"
    if factor is None:
        source = "the network" if for_the_network(start, context.predictor).any() else "the input"
        start = with_network_focal(model.observations, _some_windows(plan, start, whole_zoom=False), context.predictor)
        model = model.with_intrinsics(start)

    best = _probe(source, model, plan, context)
    if not _is_convincing(best, model, context):
        for name, factor in (("a wider guess", 1 / RIVAL_FACTOR), ("a longer guess", RIVAL_FACTOR)):
            rival = _probe(name, model.with_intrinsics(with_focal_scaled(start, factor)), plan, context)
            best = rival if rival.error_px < RIVAL_MARGIN * best.error_px else best
    fits_poorly = best.median_px > POOR_FIT * context.max_error_px
    if fits_poorly and (zooming := with_every_zoom(model.calibration, start)).offset_sigma.any():
        rival = _probe("a guess with a zoom per view", model.with_intrinsics(zooming), plan, context)
        best = rival if rival.error_px < ZOOM_MARGIN * best.error_px else best
    if best.intrinsics.offset_sigma.any():
        best = _probe("the zoom so far", model.with_intrinsics(best.intrinsics), plan, context, whole_zoom=True)
    log.info("The search starts from a focal length of %.0f px.", np.median(best.intrinsics.focal_px))
    return model.with_intrinsics(best.intrinsics)
