"""The last step: pycolmap's bundle adjustment confirms the optimum, and the model is completed."""

from __future__ import annotations

import logging
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pycolmap

from gasfm_cli.geometry.triangulation import parallax_deg, triangulate
from gasfm_cli.optim.residuals import CAUCHY
from gasfm_cli.scene import Tracks
from gasfm_cli.sfm.calibration.cameras import foreign_cameras
from gasfm_cli.sfm.calibration.changes import camera_changes
from gasfm_cli.sfm.colmap.reconstruction import (
    CeresOptions,
    add_points,
    adjust_model,
    build_model,
    cameras_in,
    finish_model,
    poses_in,
    restore_keypoints,
)
from gasfm_cli.sfm.context import Context, stage
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.rigs.layout import with_sensor_poses

log = logging.getLogger(__name__)

MIN_ANGLE_DEG = 0.05  # a point with less parallax has no depth to speak of
MIN_WEIGHT = 0.5  # Ceres cannot weigh tracks, so it gets those that count for the most part
MAX_OBS_AT_ONCE = 300_000  # Ceres needs about 700 bytes for each, so a larger model goes to it in runs of images
TRIAL_OBS = 10_000  # in the run of images on which Ceres takes its first step
WORTH_MORE_STEPS = 2e-3  # the share of the cost that this step must gain


def _runs(reconstruction: pycolmap.Reconstruction, num_runs: int) -> list[list[int]]:
    """The ids of the images, in runs of whole frames: one image of a rig would pull its frame away from the others."""
    frames = [reconstruction.frame(frame_id) for frame_id in sorted(reconstruction.reg_frame_ids())]
    cuts = np.linspace(0, len(frames), min(num_runs, len(frames)) + 1).round().astype(int).tolist()
    return [[image.id for frame in frames[low:high] for image in frame.image_ids] for low, high in pairwise(cuts)]


def _confirm(reconstruction: pycolmap.Reconstruction, model: Model, free_cameras: set[int]) -> None:
    """Ceres tries one cheap step on a run of images. If that gains much, exact steps on all images follow.

    Ceres has none of our priors. So the intrinsics stay as they are, but for `free_cameras`, whose camera model our
    solver does not hold; and so do poses that position priors have straightened, or that control points have measured.
    """
    cheap = CeresOptions(
        model.problem.options.scale_px,
        max_iterations=1,
        tolerance=1e-3,
        exact=False,
        cauchy=model.problem.options.loss == CAUCHY,
        fixed_poses=model.control is not None or (model.georeference is not None and model.georeference.adjusted),
    )
    if free_cameras:
        thorough = replace(cheap, max_iterations=30, tolerance=1e-5, exact=True, free_cameras=free_cameras)
        adjust_model(reconstruction, thorough)
        return
    num_obs = len(model.problem.obs)
    trials = _runs(reconstruction, num_obs // TRIAL_OBS + 1)
    tried = trials[len(trials) // 2]
    gain = adjust_model(reconstruction, cheap, tried)
    log.info("On %d images, a step of COLMAP's bundle adjustment lowers the cost by %.3f%%.", len(tried), 100 * gain)
    if gain > WORTH_MORE_STEPS:
        for own in _runs(reconstruction, num_obs // MAX_OBS_AT_ONCE + 1):
            adjust_model(reconstruction, replace(cheap, max_iterations=10, exact=True), own)


def _for_ceres(model: Model) -> np.ndarray:
    """A mask of the observations of tracks that have a depth, and much weight in the poses."""
    problem = model.problem
    has_depth = parallax_deg(problem.observations, model.poses, model.estimate.points) >= MIN_ANGLE_DEG
    chosen = np.zeros(model.tracks.num_obs, bool)
    chosen[problem.obs] = (has_depth & (problem.track_weights >= MIN_WEIGHT))[problem.observations.track]
    return chosen


def _add_other_tracks(
    reconstruction: pycolmap.Reconstruction, model: Model, adjusted: np.ndarray, max_error_px: float
) -> None:
    """The tracks with no observation in the mask `adjusted` join afterwards: most are right."""
    rays = model.observations
    rest = (np.bincount(rays.track[adjusted], minlength=rays.num_tracks) == 0)[rays.track]
    if rest.any():
        rest_rays = rays.select(rest)
        structure = triangulate(rest_rays, poses_in(reconstruction, model.tracks), max_error_px / 2)
        keep = structure.inliers & (structure.parallax_deg >= MIN_ANGLE_DEG)[rest_rays.track]
        add_points(reconstruction, model.tracks.select(rest), structure.points, keep)


def _without_shutter_shifts(tracks: Tracks, shifts: np.ndarray | None) -> Tracks:
    """COLMAP's cameras have a global shutter, so it adjusts and filters the keypoints that one would have seen."""
    if shifts is None:
        return tracks
    keypoints, keypoint_idx = tracks.all_keypoints()
    starts = np.cumsum([0, *map(len, keypoints)])
    corrected = np.concatenate(keypoints).astype(float)
    corrected[starts[tracks.view] + keypoint_idx] = tracks.xy - shifts
    return replace(tracks, keypoints=tuple(np.split(corrected, starts[1:-1])), keypoint_idx=keypoint_idx)


def finished(model: Model, reconstruction: pycolmap.Reconstruction, max_error_px: float, min_angle_deg: float) -> Model:
    """The model with the reconstruction that is written, and with its cameras and poses in that one's frame."""
    new_from_old = finish_model(reconstruction, max_error_px, min_angle_deg, keep_frame=model.scale_from is not None)
    if model.shutter_shifts is not None:
        restore_keypoints(reconstruction, model.tracks)
    points = model.structure.points.copy()
    points[:, :3] = points @ new_from_old.matrix().T
    return replace(
        model,
        tracks=replace(model.tracks, cameras=cameras_in(reconstruction, model.tracks)),
        poses=poses_in(reconstruction, model.tracks),
        structure=replace(model.structure, points=points),
        adjustment=None,
        colmap=reconstruction,
    )


@stage("bundle adjustment")
def adjust_with_colmap(model: Model, context: Context) -> Model:
    free_cameras = context.options.free_cameras(model.tracks)
    tracks = with_sensor_poses(model.tracks, model.intrinsics.rig_layout)
    tracks = model.calibration.with_cameras(tracks, model.intrinsics)
    model = replace(model, tracks=tracks).with_findings(*camera_changes(model.calibration, model.intrinsics, tracks))
    adjusted = _for_ceres(model)
    corrected = _without_shutter_shifts(tracks, model.shutter_shifts)
    reconstruction = build_model(corrected, model.poses, model.structure.points, adjusted)
    if adjusted.any():
        _confirm(reconstruction, model, foreign_cameras(tracks, free_cameras))
    _add_other_tracks(reconstruction, model, adjusted, context.max_error_px)
    return finished(model, reconstruction, context.max_error_px, MIN_ANGLE_DEG)
