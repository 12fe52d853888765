"""Give new views poses, from the old points and then from those that the new views add."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.rigid import compose
from gasfm_cli.runtime.compiled import on_all_cores
from gasfm_cli.scene import Poses
from gasfm_cli.sfm.extend.checks import is_new, without_misfits
from gasfm_cli.sfm.extend.focal_lengths import solid_obs, with_first_focals
from gasfm_cli.sfm.model import Model, Origin
from gasfm_cli.sfm.register.checks import MIN_INLIER_SHARE, MIN_SUPPORT
from gasfm_cli.sfm.register.findings import NO_POSE
from gasfm_cli.sfm.register.repair import absolute_pose, adjust
from gasfm_cli.sfm.rigs.layout import frame_poses

RETRY_GROWTH = 1.5  # of the points that a view sees, before it is tried again
WELL_PLACED = 100  # points; a view that sees fewer waits while others see far more
MIN_COSINE = 0.3  # of a ray with the axis; further out, an image plane magnifies its error too much
AXES = np.array([np.roll(np.diag([1.0, sign, sign]), shift, axis=1) for sign in (1, -1) for shift in range(3)])


def _facing_most(rays: Rays, obs: np.ndarray) -> tuple[Rays, np.ndarray]:
    """One view's observations after the rotation that puts most of them in front, and that rotation.

    Absolute pose works on an image plane, but a panorama may see the model only behind it.
    """
    turn = AXES[(rays.rays[obs] @ AXES[:, 2].T > MIN_COSINE).sum(axis=0).argmax()]
    return Rays(rays.view[obs], rays.track[obs], rays.rays[obs] @ turn.T, rays.focal_px, rays.num_tracks), turn


def _with_absolute_poses(model: Model, views: np.ndarray, max_error_px: float, seed: int) -> Model:
    """With poses for those of the `views` that get one, and for the other views of their frames. The points stay."""
    cameras = model.poses.cam_from_world
    support = np.zeros(len(cameras), int)

    def attempt(view: int) -> None:
        rays, turn = _facing_most(model.observations, solid_obs(model, view))
        obs = np.flatnonzero(rays.rays[:, 2] > MIN_COSINE)
        pose, num_inliers = absolute_pose(rays, obs, model.structure.points, 2 * max_error_px, seed)
        if num_inliers >= max(MIN_SUPPORT, MIN_INLIER_SHARE * len(obs)):
            cameras[view] = turn.T @ pose
            support[view] = num_inliers

    on_all_cores(attempt, views.tolist())
    origins = np.where(support > 0, Origin.ABSOLUTE_POSE, model.origins)
    if (rigs := model.intrinsics.rig_layout) is not None:
        ranks = np.where(model.poses.registered, np.inf, support)  # a frame that has a pose keeps it
        frames = frame_poses(rigs, Poses.from_matrices(cameras), ranks)
        tied = np.isin(rigs.frame, rigs.frame[support > 0])
        origins[tied & ~model.poses.registered & (support == 0)] = Origin.RIG
        cameras[tied] = compose(rigs.sensor_from_rig[rigs.sensor], frames[rigs.frame])[tied]
    reasons = model.checks.reasons.copy()
    reasons[views] = NO_POSE
    checks = replace(model.checks, reasons=reasons)
    return replace(model, poses=Poses.from_matrices(cameras), origins=origins, checks=checks)


def register_new_views(model: Model, max_error_px: float, seed: int) -> Model:
    """Alternate registration, adjustment and checks until no view without a pose sees more than at its last try."""
    needed = np.full(model.tracks.num_views, float(MIN_SUPPORT))
    while True:
        visible = np.zeros(model.tracks.num_views, int)
        for view in np.flatnonzero(is_new(model) & ~model.poses.registered).tolist():
            visible[view] = len(solid_obs(model, view))
        visible[visible < needed] = 0
        if not visible.any():
            return model
        views = np.argsort(-visible, kind="stable")[: np.sum(visible >= min(0.3 * visible.max(), WELL_PLACED))]
        needed[views] = RETRY_GROWTH * visible[views]
        num_before = model.num_registered
        model = with_first_focals(model, views, 2 * max_error_px, seed)
        model = _with_absolute_poses(model, views, max_error_px, seed)
        if model.num_registered > num_before:
            observations, poses = adjust(model.observations, model.poses, max_error_px)
            model = replace(model, observations=observations, poses=poses)
        model = without_misfits(model, max_error_px)
