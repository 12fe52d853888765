"""Calibrate on a few windows, so that the search starts from lenses that are nearly right."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace

import numpy as np

from gasfm_cli.geometry.bundle.projection import FOCAL
from gasfm_cli.geometry.bundle.solver import Bundle, BundleOptions, Estimate
from gasfm_cli.geometry.bundle.unknowns import Lenses, Measured
from gasfm_cli.geometry.residuals import CAUCHY
from gasfm_cli.geometry.triangulation import triangulate
from gasfm_cli.reconstruction.calibration.cameras import Calibration
from gasfm_cli.reconstruction.calibration.choice import EARLY, free_more
from gasfm_cli.reconstruction.calibration.focal import (
    factor_from_pairs,
    with_focal_scaled,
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
DEBUG = os.environ.get("DBG")


@dataclass(frozen=True, eq=False)
class Probe:
    lenses: Lenses
    error_px: float  # the mean over the windows' observations, with outliers at the threshold


def _some_windows(plan: list[np.ndarray], lenses: Lenses) -> list[np.ndarray]:
    """A few from all over the scene, and more until each free lens, and each view of a zoom, is in one."""
    chosen = set(np.linspace(0, len(plan) - 1, min(PROBE_WINDOWS, len(plan))).round().astype(int).tolist())
    zooms = lenses.offset_spread.any(axis=1)[lenses.of_view]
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


def _calibrate(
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
        loose_px = max(max_error_px / 2, 4 * float(np.median(np.hypot(*bundle.residuals(estimate).T))))
        loose = replace(options, scale_px=loose_px)
        wider = free_more(calibration, bundle, estimate, loose, EARLY) if choices_left else None
        if wider is None:
            break
        scene = scene.through(wider)
    structure = triangulate(scene, poses, max_error_px)
    error_px = float(np.where(structure.inliers, structure.errors_px, max_error_px).mean())
    offsets, weight = rays.lenses.offsets.copy(), scene.per_view(structure.inliers)
    order = np.argsort(weight)
    offsets[views[order]] = scene.lenses.offsets[order]  # of a view in several windows, that of its best stands
    return Probe(replace(scene.lenses, of_view=rays.lenses.of_view, offsets=offsets), error_px)


def _probe(calibration: Calibration, rays: Measured, plan: list[np.ndarray], search: Search) -> Probe:
    """Settle and calibrate, and again if that moved the lenses far."""
    wide_px = max(WIDE_ERROR * float(np.median(rays.lenses.size.max(axis=1))), search.max_error_px)
    tolerant, probes = replace(search, max_error_px=wide_px), []
    for _ in range(MAX_ROUNDS):
        windows = tolerant.settle_windows(rays, _some_windows(plan, rays.lenses))
        probes.append(_calibrate(calibration, rays, windows, wide_px, search.max_error_px))
        lenses = probes[-1].lenses
        if DEBUG:
            print(
                "  probe",
                np.median(rays.focal_px).round(),
                "->",
                np.median(lenses.focal_px).round(),
                lenses.terms[0, 1:5].round(3),
                round(probes[-1].error_px, 3),
                len(windows),
            )
        change = np.quantile(np.abs(np.log(lenses.focal_px / rays.focal_px)), 0.9)
        became_zoom = lenses.offset_spread[:, FOCAL].sum() > rays.lenses.offset_spread[:, FOCAL].sum()
        if became_zoom:
            probes.clear() if len(probes) < MAX_ROUNDS else None
        elif change < SETTLED_CHANGE:
            break
        rays = rays.through(lenses)
    return min(probes or [Probe(lenses, search.max_error_px)], key=lambda probe: probe.error_px)


def first_calibration(calibration: Calibration, rays: Measured, pairs: Pairs | None, search: Search) -> Measured:
    """The rays through lenses that fit a few windows."""
    lenses = with_plausible_fisheyes(rays.lenses)
    factor = factor_from_pairs(lenses, pairs)
    rays = rays.through(with_focal_scaled(lenses, factor or 1.0))
    plan = plan_keyframe_windows(rays, cover=1)
    if not plan:
        return rays
    return rays.through(_probe(calibration, rays, plan, search).lenses)
