"""The last step: pycolmap's bundle adjustment confirms the optimum, and the model is completed."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pycolmap

from gasfm_cli.geometry.residuals import CAUCHY
from gasfm_cli.geometry.triangulation import parallax_deg, triangulate
from gasfm_cli.reconstruction.adjustment.colmap import (
    Adjustment,
    add_points,
    adjust_model,
    build_model,
    finish_model,
    poses_in,
)
from gasfm_cli.reconstruction.adjustment.refine import Refined
from gasfm_cli.scene import Tracks

MIN_ANGLE_DEG = 0.05  # a point with less parallax has no depth to speak of
MIN_SAY = 0.5  # Ceres cannot weigh tracks, so it gets those that count for the most part
WORTH_MORE_STEPS = 2e-3  # the share of the cost that the first step must gain


def _confirm(model: pycolmap.Reconstruction, refined: Refined, free_cameras: Collection[int]) -> None:
    """One cheap step gains nearly all that an exact one would, in half the time. Exact ones follow if it gains much.

    Ceres knows nothing of the priors that hold weakly determined terms, so the lenses stay as they are. Only cameras
    whose model the ray solver does not hold are free.
    """
    options = refined.options
    cheap = Adjustment(options.scale_px, max_iterations=1, tolerance=1e-3, exact=False, cauchy=options.loss == CAUCHY)
    if free_cameras:
        adjust_model(model, replace(cheap, max_iterations=30, tolerance=1e-5, exact=True, free_cameras=free_cameras))
    elif adjust_model(model, cheap) > WORTH_MORE_STEPS:
        adjust_model(model, replace(cheap, max_iterations=10, exact=True))


def finish(
    tracks: Tracks, refined: Refined, free_cameras: Collection[int], max_error_px: float
) -> pycolmap.Reconstruction:
    """`tracks` have the final cameras. Tracks with little or no say in the poses join afterwards: most are right."""
    rays, part = refined.rays, refined.bundle.rays
    points = np.full((tracks.num_tracks, 4), np.nan)
    points[rays.track[refined.obs[part.track_start[:-1]]]] = refined.estimate.points
    has_depth = parallax_deg(part, refined.poses, refined.estimate.points) >= MIN_ANGLE_DEG
    adjusted = np.zeros(tracks.num_obs, bool)
    adjusted[refined.obs] = (has_depth & (refined.bundle.say >= MIN_SAY))[part.track]
    model = build_model(tracks, refined.poses, points, adjusted)
    if adjusted.any():
        _confirm(model, refined, free_cameras)

    rest = (np.bincount(rays.track[adjusted], minlength=rays.num_tracks) == 0)[rays.track]
    if rest.any():
        rest_rays = rays.select(rest)
        structure = triangulate(rest_rays, poses_in(model, tracks), max_error_px / 2)
        keep = structure.inliers & (structure.parallax_deg >= MIN_ANGLE_DEG)[rest_rays.track]
        add_points(model, tracks.select(rest), structure.points, keep)
    finish_model(model, max_error_px, MIN_ANGLE_DEG)
    return model
