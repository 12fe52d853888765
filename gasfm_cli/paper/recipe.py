"""The paper's recipe: the network on the whole scene, then two rounds of bundle adjustment."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
import pycolmap

from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.triangulation import triangulate_dlt
from gasfm_cli.geometry.unprojection import unproject
from gasfm_cli.network.predictor import Predictor
from gasfm_cli.paper.findings import IGNORED_BY_STRATEGY
from gasfm_cli.paper.verdict import judged
from gasfm_cli.scene import Finding, Poses, Tracks
from gasfm_cli.sfm.colmap.reconstruction import (
    CeresOptions,
    adjust_model,
    build_model,
    cameras_in,
    poses_in,
)
from gasfm_cli.sfm.colmap.stage import finished
from gasfm_cli.sfm.context import Context
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.options import Options

HUBER_PX, MAX_ITERATIONS, ROUNDS = 0.1, 100, 2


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


def ignored_inputs(tracks: Tracks, options: Options) -> Iterator[Finding]:
    """What the default strategy would use, and the paper's method has no place for."""
    frames = tracks.usable_frames()
    is_given = {
        "the rig, and gives each image a pose of its own": frames is not None and frames.has_several_cameras,
        "the images' positions, so the model has no scale or place": tracks.priors is not None,
        "--principal-point free": options.principal_point == "free",
    }
    for subject, given in is_given.items():
        if given:
            yield IGNORED_BY_STRATEGY(strategy=options.strategy, subject=subject)


def solve_paper(tracks: Tracks, predictor: Predictor, context: Context) -> Model:
    """Nothing is repaired: the result is judged, and either written without its failing views or refused.

    The poses come from `predictor`. That of the context serves the check alone.
    """
    with context.stages("network"):
        poses = infer_poses(unproject(tracks), predictor)
    with context.stages("bundle adjustment"):
        tracks, reconstruction = adjust_twice(tracks, poses, context.options.free_cameras(tracks))
    model = judged(tracks, poses_in(reconstruction, tracks), context)
    with context.stages("check"):
        for image_id in tracks.image_ids[~model.poses.registered].tolist():
            reconstruction.deregister_frame(image_id)
        return finished(model, reconstruction, context.max_error_px, min_angle_deg=0.0)
