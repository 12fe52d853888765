"""The paper's recipe: the network on the whole scene, then two rounds of bundle adjustment."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pycolmap

from gasfm_cli.errors import ReconstructionError
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.triangulation import triangulate, triangulate_dlt
from gasfm_cli.geometry.unprojection import unproject
from gasfm_cli.geometry.view_graph.covisibility import WINDOW_VIEWS, neighbours
from gasfm_cli.network.predictor import Predictor
from gasfm_cli.scene import Poses, Tracks
from gasfm_cli.sfm.calibration.cameras import Calibration
from gasfm_cli.sfm.colmap.reconstruction import (
    Adjustment,
    adjust_model,
    build_model,
    cameras_in,
    finish_model,
    poses_in,
)
from gasfm_cli.sfm.initialize.depth_reversal import better_of_twins
from gasfm_cli.sfm.initialize.search import Search
from gasfm_cli.sfm.initialize.windows.solve import mean_error_px
from gasfm_cli.sfm.part import Part
from gasfm_cli.sfm.register.checks import broken_links
from gasfm_cli.sfm.register.repair import Checked, check
from gasfm_cli.sfm.validate.degeneracy import require_trustworthy

HUBER_PX, MAX_ITERATIONS, ROUNDS = 0.1, 100, 2
WORSE_FIT = 1.1  # times the mean error of the second opinion


def whole_scene(rays: Rays) -> Rays:
    """With the tracks that two views see, numbered without gaps, as the network needs them."""
    return rays.compact(np.flatnonzero(rays.shared(np.ones(rays.num_obs, bool))), np.arange(rays.num_views))


def infer_poses(rays: Rays, predictor: Predictor) -> Poses:
    return Poses.from_matrices(predictor.predict([whole_scene(rays)])[0].solution.cameras)


def adjust_twice(tracks: Tracks, poses: Poses, free_cameras: Collection[int]) -> tuple[Tracks, pycolmap.Reconstruction]:
    """Triangulation and bundle adjustment, twice over."""
    tracks = replace(tracks, frames=None)  # the network gives each view a pose of its own
    for _ in range(ROUNDS):
        points = triangulate_dlt(unproject(tracks), poses.cam_from_world)
        model = build_model(tracks, poses, points, (np.abs(points[:, 3]) > 1e-12)[tracks.track])
        adjust_model(model, Adjustment(HUBER_PX, MAX_ITERATIONS, free_cameras=free_cameras))
        tracks, poses = replace(tracks, cameras=cameras_in(model, tracks)), poses_in(model, tracks)
    return tracks, model


def _is_wrong_minimum(checked: Checked, search: Search) -> bool:
    """A bent or depth-reversed model can pass every test of its own, so the windows give a second opinion."""
    rays, trusted = checked.rays, checked.verdict.trusted
    if trusted.mean() <= 0.5:
        return True
    if broken_links(rays, neighbours(rays, WINDOW_VIEWS - 1), checked.poses, checked.structure).any():
        return True
    twin, tie = better_of_twins(checked, search.max_error_px, search.seed)
    if tie or twin is not checked:
        return True
    own, other = (
        mean_error_px(triangulate(rays.select(trusted[rays.view]), poses, search.max_error_px), search.max_error_px)
        for poses in (checked.poses, search.run(rays).checked.poses)
    )
    return own > WORSE_FIT * other + 0.01


def solve_paper(tracks: Tracks, free_cameras: Collection[int], predictor: Predictor, search: Search) -> Part:
    """Nothing is repaired: the result is checked, and either written without its failing views or refused.

    `search` serves the check alone.
    """
    stages, max_error_px = search.stages, search.max_error_px
    with stages("network"):
        poses = infer_poses(unproject(tracks), predictor)
    with stages("bundle adjustment"):
        tracks, model = adjust_twice(tracks, poses, free_cameras)
    with stages("check"):
        rays = Calibration.of(tracks).measure(tracks)
        checked = check(rays, poses_in(model, tracks), np.full(tracks.num_views, "network"), max_error_px)
        if _is_wrong_minimum(checked, search):
            raise ReconstructionError(
                "the network's poses and bundle adjustment ended in a wrong minimum. Try --strategy windows"
            )
        require_trustworthy(checked, max_error_px)
        for image_id in tracks.image_ids[~checked.verdict.trusted].tolist():
            model.deregister_frame(image_id)
        finish_model(model, max_error_px, 0.0)
    return Part(tracks, model, poses_in(model, tracks), checked.origins, checked.verdict.reasons)
