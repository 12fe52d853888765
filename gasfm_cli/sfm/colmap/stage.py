"""The last step: pycolmap's bundle adjustment confirms the optimum, and the model is completed."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pycolmap

from gasfm_cli.geometry.triangulation import parallax_deg, triangulate
from gasfm_cli.optim.residuals import CAUCHY
from gasfm_cli.scene import Tracks
from gasfm_cli.sfm.colmap.reconstruction import (
    Adjustment,
    add_points,
    adjust_model,
    build_model,
    finish_model,
    poses_in,
)
from gasfm_cli.sfm.refine.stage import Refined

MIN_ANGLE_DEG = 0.05  # a point with less parallax has no depth to speak of
MIN_SAY = 0.5  # Ceres cannot weigh tracks, so it gets those that count for the most part
MAX_OBS_AT_ONCE = 500_000  # Ceres needs about 700 bytes for each, so a larger model goes to it in runs of images
WORTH_MORE_STEPS = 2e-3  # the share of the cost that the first step must gain


@dataclass(frozen=True)
class Ending:
    free_cameras: Collection[int]  # the ids of those whose model the ray solver does not hold
    fixed_poses: bool  # since priors that Ceres does not have hold them
    keep_frame: bool  # else the model is brought to a size that viewers show


def _confirm(model: pycolmap.Reconstruction, refined: Refined, ending: Ending) -> None:
    """One cheap step gains nearly all that an exact one would, in half the time. Exact ones follow if it gains much.

    Ceres knows nothing of the priors that hold weakly determined terms, so the lenses stay as they are.
    """
    options, is_cauchy = refined.options, refined.options.loss == CAUCHY
    cheap = Adjustment(
        options.scale_px,
        max_iterations=1,
        tolerance=1e-3,
        exact=False,
        cauchy=is_cauchy,
        fixed_poses=ending.fixed_poses,
    )
    if ending.free_cameras:
        adjust_model(
            model, replace(cheap, max_iterations=30, tolerance=1e-5, exact=True, free_cameras=ending.free_cameras)
        )
        return
    image_ids = sorted(model.reg_image_ids())
    for own in np.array_split(image_ids, min(len(refined.obs) // MAX_OBS_AT_ONCE + 1, len(image_ids))):
        if adjust_model(model, cheap, own.tolist()) > WORTH_MORE_STEPS:
            adjust_model(model, replace(cheap, max_iterations=10, exact=True), own.tolist())


def finish(tracks: Tracks, refined: Refined, ending: Ending, max_error_px: float) -> pycolmap.Reconstruction:
    """`tracks` have the final cameras. Tracks with little or no say in the poses join afterwards: most are right."""
    rays, part = refined.rays, refined.bundle.rays
    points = np.full((tracks.num_tracks, 4), np.nan)
    points[rays.track[refined.obs[part.track_start[:-1]]]] = refined.estimate.points
    has_depth = parallax_deg(part, refined.poses, refined.estimate.points) >= MIN_ANGLE_DEG
    adjusted = np.zeros(tracks.num_obs, bool)
    adjusted[refined.obs] = (has_depth & (refined.bundle.say >= MIN_SAY))[part.track]
    model = build_model(tracks, refined.poses, points, adjusted)
    if adjusted.any():
        _confirm(model, refined, ending)

    rest = (np.bincount(rays.track[adjusted], minlength=rays.num_tracks) == 0)[rays.track]
    if rest.any():
        rest_rays = rays.select(rest)
        structure = triangulate(rest_rays, poses_in(model, tracks), max_error_px / 2)
        keep = structure.inliers & (structure.parallax_deg >= MIN_ANGLE_DEG)[rest_rays.track]
        add_points(model, tracks.select(rest), structure.points, keep)
    finish_model(model, max_error_px, MIN_ANGLE_DEG, ending.keep_frame)
    return model
