"""From checked poses to the optimum over all observations."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pycolmap

from gasfm_cli.geometry.lenses import has_image_plane
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.residuals import HUBER, PLANE, RAY
from gasfm_cli.geometry.solver import Solution, Solver, SolverOptions
from gasfm_cli.geometry.triangulation import triangulate
from gasfm_cli.reconstruction.bundle_adjustment import Adjustment, adjust_model, build_model, finish_model
from gasfm_cli.reconstruction.repair import Checked
from gasfm_cli.reconstruction.stages import Stages
from gasfm_cli.scene import Poses, Tracks

HUBER_PX = 1.0
MIN_ANGLE_DEG = 0.05  # a point with less parallax has no depth to speak of


def refine(
    tracks: Tracks, rays: Rays, checked: Checked, free_cameras: Collection[int], max_error_px: float, stages: Stages
) -> pycolmap.Reconstruction:
    """The ray solver does the many steps, since it is several times faster; pycolmap does the last."""
    with stages("refine"):
        # Observations are taken back up to well beyond the noise, so that its tails count too.
        noise = np.median(checked.structure.errors_px[checked.structure.inliers])
        reach = float(np.clip(20 * noise, max_error_px, 3 * max_error_px))
        residual = PLANE if all(map(has_image_plane, tracks.cameras)) else RAY
        structure = triangulate(rays, checked.poses, reach)
        options = SolverOptions(residual, HUBER, HUBER_PX, max_iterations=20, tolerance=1e-4, damping=1e-7)
        solution = Solver(rays.select(structure.inliers)).solve(
            Solution(checked.poses.cam_from_world, structure.points), options
        )
    with stages("bundle adjustment"):
        keep = structure.inliers & (structure.parallax_deg >= MIN_ANGLE_DEG)[rays.track]
        model = build_model(tracks, Poses.from_matrices(solution.cameras), solution.points, keep)
        adjust_model(
            model, Adjustment(HUBER_PX, 30, 1e-5, free_cameras) if free_cameras else Adjustment(HUBER_PX, 10, 1e-3)
        )
        finish_model(model, max_error_px, MIN_ANGLE_DEG)
    return model
