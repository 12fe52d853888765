"""From checked poses to the optimum over all observations, with the lens terms that the evidence asks for."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gasfm_cli.geometry.bundle.solver import Bundle, BundleOptions, Estimate
from gasfm_cli.geometry.bundle.unknowns import Measured
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.residuals import CAUCHY, HUBER
from gasfm_cli.geometry.triangulation import Structure, triangulate
from gasfm_cli.reconstruction.adjustment.noise import Noise, measure_noise, say_of_tracks
from gasfm_cli.reconstruction.calibration.cameras import Calibration
from gasfm_cli.reconstruction.calibration.choice import FINAL, choose_lenses, with_every_candidate, without_idle_zoom
from gasfm_cli.reconstruction.trust.repair import Checked
from gasfm_cli.scene import Poses

MAX_ROUNDS = 4
ROUGH, FINE = 2e-3, 1e-4  # tolerances: before the noise is measured and the lenses are chosen, and after
HUBER_SCALE = 2.0  # times the Cauchy loss's


@dataclass(frozen=True, eq=False)
class Refined:
    rays: Measured  # all observations, through the final lenses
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


def _options(noise: Noise, is_raw: bool, tolerance: float) -> BundleOptions:
    """Raw matches keep near misses, which must lose their pull. Tracks that a model has filtered keep only noise."""
    loss, scale_px = (CAUCHY, noise.scale_px) if is_raw else (HUBER, HUBER_SCALE * noise.scale_px)
    return BundleOptions(loss, scale_px, noise_px=noise.sigma_px, max_iterations=30, tolerance=tolerance)


def _gather(calibration: Calibration, rays: Measured, poses: Poses, gate_px: float, is_raw: bool) -> Refined:
    """The observations within the gate as a bundle, not yet adjusted."""
    structure = triangulate(rays, poses, gate_px)
    sure = structure.inliers & ~_contested(rays, structure)
    obs = np.flatnonzero(sure if sure.any() else structure.inliers)
    part = rays.part(obs)
    bundle = Bundle(part.through(with_every_candidate(calibration, rays.lenses)), say_of_tracks(part))
    estimate = Estimate(poses.cam_from_world, structure.points[rays.track[obs[part.track_start[:-1]]]], rays.lenses)
    return Refined(rays, obs, bundle, estimate, _options(measure_noise(part, structure.errors_px[obs]), is_raw, FINE))


def _adjust(refined: Refined, is_raw: bool) -> Refined:
    """Raw data gets a rough pass first, since errors that the lens has yet to explain would pass for noise."""
    bundle, estimate, options = refined.bundle, refined.estimate, refined.options
    if is_raw:
        estimate = bundle.solve(estimate, replace(options, scale_px=2 * options.scale_px, tolerance=ROUGH))
        options = _options(measure_noise(bundle.rays, np.hypot(*bundle.residuals(estimate).T)), is_raw, FINE)
    return replace(refined, estimate=bundle.solve(estimate, options), options=options)


def refine(calibration: Calibration, checked: Checked, max_error_px: float, has_raw_matches: bool) -> Refined:
    """Adjust, and again with fresh inliers while the evidence frees more terms of the lenses."""
    rays, poses = checked.rays.through(without_idle_zoom(checked.rays.lenses)), checked.poses
    is_raw = has_raw_matches or rays.lenses.any_free
    median_px = np.median(checked.structure.errors_px[checked.structure.inliers])
    gate_px = float(
        np.clip(20 * median_px, max_error_px, 3 * max_error_px)
    )  # well beyond the noise: its tails count too
    for rounds_left in reversed(range(MAX_ROUNDS)):
        refined = _adjust(_gather(calibration, rays, poses, gate_px, is_raw), is_raw)
        lenses = refined.estimate.lenses
        if rounds_left and lenses.any_free:
            lenses = choose_lenses(calibration, refined.bundle, refined.estimate, refined.options, FINAL)
        rays, poses = rays.through(lenses), refined.poses
        if lenses is refined.estimate.lenses:
            break
    return replace(refined, rays=rays)
