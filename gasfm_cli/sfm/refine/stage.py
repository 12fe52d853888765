"""From checked poses to the optimum over all observations, with the lens terms that the evidence asks for."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gasfm_cli.geometry.camera.intrinsics import Observations
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.triangulation import Structure, triangulate
from gasfm_cli.geometry.view_graph.covisibility import skeleton
from gasfm_cli.optim.bundle.drift import without_drift
from gasfm_cli.optim.bundle.solver import Bundle, BundleOptions, Estimate
from gasfm_cli.optim.residuals import CAUCHY, HUBER
from gasfm_cli.scene import Poses
from gasfm_cli.sfm.calibration.cameras import Calibration
from gasfm_cli.sfm.calibration.choice import FINAL, free_more, with_centres_judged, without_idle_zoom
from gasfm_cli.sfm.refine.noise import Noise, measure_noise, track_weights
from gasfm_cli.sfm.register.repair import Checked

MAX_CHOICES = 3
CHOICE_TRACKS = 150  # per view
ROUGH, FINE = 2e-3, 5e-4  # tolerances: while the lenses are chosen, and after
HUBER_SCALE = 2.0  # times the Cauchy loss's


@dataclass(frozen=True, eq=False)
class Refined:
    rays: Observations  # all observations, through the final lenses
    obs: np.ndarray  # those of them that are in the bundle
    bundle: Bundle
    estimate: Estimate  # with the bundle's points
    options: BundleOptions  # with the loss that suits the noise

    @property
    def poses(self) -> Poses:
        return Poses.from_matrices(self.estimate.cameras)


def _contested(rays: Rays, structure: Structure) -> np.ndarray:
    """The observations of tracks in which just two rays agree and others do not.

    Two rays also meet when one is an outlier that happens to lie near the epipolar line. Its point
    then has a wrong depth, often close by, where it pulls hard on the cameras.
    """
    agree, seen = (
        np.bincount(rays.track[mask], minlength=rays.num_tracks)
        for mask in (structure.inliers, ~np.isnan(structure.errors_px))
    )
    return ((agree == 2) & (seen > 2))[rays.track]


def _options(noise: Noise, is_raw: bool) -> BundleOptions:
    """Raw matches keep near misses, which must lose their pull. Tracks that a model has filtered keep only noise."""
    loss, scale_px = (CAUCHY, noise.scale_px) if is_raw else (HUBER, HUBER_SCALE * noise.scale_px)
    return BundleOptions(loss, scale_px, noise_px=noise.sigma_px, max_iterations=30, tolerance=FINE)


def _gather(rays: Observations, poses: Poses, gate_px: float, is_raw: bool, per_view: int | None = None) -> Refined:
    """The observations within the gate, or those of a few tracks per view, as a bundle that is not yet adjusted."""
    structure = triangulate(rays, poses, gate_px)
    sure = structure.inliers & ~_contested(rays, structure)
    keep = sure if sure.any() else structure.inliers
    say = track_weights(rays.select(keep))
    if per_view:
        keep[keep] = skeleton(rays.select(keep), per_view, longest=3)
    obs = np.flatnonzero(keep)
    part = rays.subset(obs)
    tracks = rays.track[obs[part.track_start[:-1]]]
    bundle, estimate = (
        Bundle(part, say[tracks]),
        Estimate(poses.cam_from_world, structure.points[tracks], rays.intrinsics),
    )
    errors_px = np.hypot(*estimate.residuals(part).T)
    return Refined(rays, obs, bundle, estimate, _options(measure_noise(part, errors_px), is_raw))


def _choose_lenses(
    calibration: Calibration, rays: Observations, poses: Poses, gate_px: float
) -> tuple[Observations, Poses]:
    """Adjust a few tracks per view, and again with fresh inliers while the evidence frees more terms."""
    rays = rays.with_intrinsics(without_idle_zoom(rays.intrinsics))
    for choices_left in reversed(range(MAX_CHOICES + 1)):
        few = _gather(rays, poses, gate_px, is_raw=True, per_view=CHOICE_TRACKS)
        options = replace(few.options, scale_px=2 * few.options.scale_px, tolerance=ROUGH)  # so that misfit shows
        estimate = few.bundle.solve(few.estimate, options)
        wider = free_more(calibration, few.bundle, estimate, options, FINAL) if choices_left else None
        if wider is None:
            break
        rays, poses = rays.with_intrinsics(wider), Poses.from_matrices(estimate.cameras)
    estimate = with_centres_judged(calibration, few.bundle, estimate, options)
    return rays.with_intrinsics(estimate.intrinsics), Poses.from_matrices(estimate.cameras)


def refine(calibration: Calibration, checked: Checked, max_error_px: float, has_raw_matches: bool) -> Refined:
    rays, poses, structure = checked.rays, checked.poses, checked.structure
    # Observations are taken back up to well beyond the noise, so that its tails count too.
    gate_px = float(np.clip(20 * np.median(structure.errors_px[structure.inliers]), max_error_px, 3 * max_error_px))
    if rays.intrinsics.any_free:
        rays, poses = _choose_lenses(calibration, rays, poses, gate_px)
    start = _gather(rays, poses, gate_px, is_raw=has_raw_matches or rays.intrinsics.any_free)
    estimate = without_drift(start.bundle, start.bundle.solve(start.estimate, start.options), start.options)
    return replace(start, rays=rays.with_intrinsics(estimate.intrinsics), estimate=estimate)
