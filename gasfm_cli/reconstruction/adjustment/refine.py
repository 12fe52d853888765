"""From checked poses to the optimum over all observations."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pycolmap

from gasfm_cli.geometry.lenses import has_image_plane, unproject
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.residuals import HUBER, PLANE, RAY
from gasfm_cli.geometry.solver import Solution, Solver, SolverOptions
from gasfm_cli.geometry.triangulation import Structure, triangulate
from gasfm_cli.reconstruction.adjustment.colmap import (
    Adjustment,
    add_points,
    adjust_model,
    build_model,
    cameras_in,
    finish_model,
    poses_in,
)
from gasfm_cli.reconstruction.stages import Stages
from gasfm_cli.reconstruction.trust.repair import Checked
from gasfm_cli.scene import Poses, Tracks

HUBER_PX = 1.0
MIN_ANGLE_DEG = 0.05  # a point with less parallax has no depth to speak of
# After the ray solver, this gains nearly all that an exact step would, in half the time.
CHEAP_STEP = Adjustment(HUBER_PX, max_iterations=1, tolerance=1e-3, exact=False)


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


def _has_depth(rays: Rays, structure: Structure) -> np.ndarray:
    return structure.inliers & (structure.parallax_deg >= MIN_ANGLE_DEG)[rays.track]


def refine(
    tracks: Tracks, rays: Rays, checked: Checked, free_cameras: Collection[int], max_error_px: float, stages: Stages
) -> pycolmap.Reconstruction:
    """The ray solver does the many steps, since it is several times faster; pycolmap does the last."""
    with stages("refine"):
        # Observations are taken back up to well beyond the noise, so that its tails count too.
        noise = np.median(checked.structure.errors_px[checked.structure.inliers])
        structure = triangulate(rays, checked.poses, float(np.clip(20 * noise, max_error_px, 3 * max_error_px)))
        contested, residual = _contested(rays, structure), PLANE if all(map(has_image_plane, tracks.cameras)) else RAY
        options = SolverOptions(residual, HUBER, HUBER_PX, max_iterations=20, tolerance=1e-4, damping=1e-7)
        start = Solution(checked.poses.cam_from_world, structure.points)
        solution = Solver(rays.select(structure.inliers & ~contested)).solve(start, options)
    with stages("bundle adjustment"):
        model = build_model(
            tracks, Poses.from_matrices(solution.cameras), solution.points, _has_depth(rays, structure) & ~contested
        )
        if free_cameras:
            adjust_model(model, Adjustment(HUBER_PX, 30, 1e-5, free_cameras))
        elif adjust_model(model, CHEAP_STEP) > CHEAP_STEP.tolerance:
            adjust_model(model, replace(CHEAP_STEP, max_iterations=10, exact=True))
        if contested.any():  # they have had no say in the poses, but most are right
            rest = replace(tracks.select(contested), cameras=cameras_in(model, tracks))
            structure = triangulate(rest_rays := unproject(rest), poses_in(model, tracks), max_error_px / 2)
            add_points(model, rest, structure.points, _has_depth(rest_rays, structure))
        finish_model(model, max_error_px, MIN_ANGLE_DEG)
    return model
