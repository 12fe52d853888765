"""The paper's recipe: the network on the whole scene, then two rounds of bundle adjustment."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pycolmap

from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.triangulation import triangulate, triangulate_dlt
from gasfm_cli.geometry.unprojection import unproject
from gasfm_cli.geometry.view_graph.covisibility import WINDOW_VIEWS, neighbours
from gasfm_cli.network.predictor import Predictor
from gasfm_cli.paper.findings import WRONG_MINIMUM
from gasfm_cli.scene import NoModelError, Poses, Tracks
from gasfm_cli.sfm.calibration.cameras import Calibration
from gasfm_cli.sfm.colmap.reconstruction import (
    CeresOptions,
    adjust_model,
    build_model,
    cameras_in,
    poses_in,
)
from gasfm_cli.sfm.colmap.stage import finished
from gasfm_cli.sfm.context import Context
from gasfm_cli.sfm.initialize.depth_reversal import better_of_twins
from gasfm_cli.sfm.initialize.search import search_poses
from gasfm_cli.sfm.initialize.windows.solve import mean_error_px
from gasfm_cli.sfm.model import Model, Origin
from gasfm_cli.sfm.register.checks import broken_links, check_poses
from gasfm_cli.sfm.validate.degeneracy import refuse_degenerate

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
        adjust_model(model, CeresOptions(HUBER_PX, MAX_ITERATIONS, free_cameras=free_cameras))
        tracks, poses = replace(tracks, cameras=cameras_in(model, tracks)), poses_in(model, tracks)
    return tracks, model


def _is_wrong_minimum(model: Model, context: Context) -> bool:
    """A bent or depth-reversed model can pass every test of its own, so the windows give a second opinion."""
    rays, posed, max_error_px = model.observations, model.poses.registered, context.max_error_px
    if posed.mean() <= 0.5:
        return True
    if broken_links(rays, neighbours(rays, WINDOW_VIEWS - 1), model.poses, model.structure).any():
        return True
    if better_of_twins(model, max_error_px, context.seed) is not model:
        return True
    by_windows = search_poses(Model.without_poses(replace(model.tracks, pairs=None), model.calibration), context)
    own, other = (
        mean_error_px(triangulate(rays.select(posed[rays.view]), poses, max_error_px), max_error_px)
        for poses in (model.poses, by_windows.poses)
    )
    return own > WORSE_FIT * other + 0.01


def solve_paper(tracks: Tracks, predictor: Predictor, context: Context) -> Model:
    """Nothing is repaired: the result is checked, and either written without its failing views or refused.

    The poses come from `predictor`. That of the context serves the check alone.
    """
    with context.stages("network"):
        poses = infer_poses(unproject(tracks), predictor)
    with context.stages("bundle adjustment"):
        tracks, reconstruction = adjust_twice(tracks, poses, context.options.free_cameras(tracks))
    with context.stages("check"):
        model = Model.without_poses(tracks, Calibration.of(tracks))
        model = replace(model, origins=np.full(tracks.num_views, Origin.NETWORK, dtype=object))
        model = check_poses(model, poses_in(reconstruction, tracks), context.max_error_px)
        if _is_wrong_minimum(model, context):
            raise NoModelError(WRONG_MINIMUM())
        model = refuse_degenerate(model, context)
        for image_id in tracks.image_ids[~model.poses.registered].tolist():
            reconstruction.deregister_frame(image_id)
        return finished(model, reconstruction, context.max_error_px, min_angle_deg=0.0)
