"""Tie the views of each frame to one pose, unless the tracks contradict the rig."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from gasfm_cli.geometry.camera.intrinsics import Intrinsics, RigLayout
from gasfm_cli.geometry.camera.terms import CX, CY
from gasfm_cli.geometry.rigid import compose
from gasfm_cli.geometry.triangulation import triangulate
from gasfm_cli.scene import Finding, Frames, Poses
from gasfm_cli.sfm.calibration.priors import HELD_SIGMA
from gasfm_cli.sfm.context import Context, stage
from gasfm_cli.sfm.initialize.windows.solve import mean_error_px
from gasfm_cli.sfm.model import Model, Origin
from gasfm_cli.sfm.refine.stage import refine
from gasfm_cli.sfm.register.repair import adjust
from gasfm_cli.sfm.rigs.findings import RIG_CONTRADICTED, RIG_INCONSISTENT, RIG_UNCONNECTED
from gasfm_cli.sfm.rigs.layout import frame_poses, metric_scale, rig_layout_of, with_estimated_sensors
from gasfm_cli.sfm.rigs.membership import unplaceable_cameras, with_cameras_detached
from gasfm_cli.sfm.rigs.separate import with_separate_sensors

log = logging.getLogger(__name__)

MAX_ERROR_GROWTH = 1.35  # of the mean error, when the views are tied
NOISE_FLOOR_PX = 0.05
EXACT_GROWTH = 1.03  # up to here the rig is as good as the tracks, and may help to calibrate


def _held(intrinsics: Intrinsics) -> Intrinsics:
    """With all but the principal points kept as they are, so that the small errors of a rig cannot leak into them."""
    held = intrinsics.prior_sigma > 0
    held[:, [CX, CY]] = False
    return replace(
        intrinsics,
        prior_mean=np.where(held, intrinsics.terms, intrinsics.prior_mean),
        prior_sigma=np.where(held, HELD_SIGMA, intrinsics.prior_sigma),
    )


def _tied(model: Model, intrinsics: Intrinsics, rig_layout: RigLayout, poses: Poses, max_error_px: float) -> Model:
    rays = model.observations.with_intrinsics(replace(intrinsics, rig_layout=rig_layout))
    for tolerance in (4, 1):  # guessed intrinsics may have to move far to suit the rig
        rays, poses = adjust(rays, poses, tolerance * max_error_px)
    return replace(model, observations=rays).with_poses(poses, max_error_px)


def _error_px(model: Model, views: np.ndarray, max_error_px: float) -> float:
    """Over the views of a mask."""
    rays = model.observations
    return mean_error_px(triangulate(rays.select(views[rays.view]), model.poses, max_error_px), max_error_px)


def _without_rigs(model: Model, finding: Finding) -> Model:
    return replace(model, tracks=replace(model.tracks, frames=None)).with_findings(finding)


def _with_placeable_cameras(model: Model, frames: Frames, has_scale: bool) -> Model:
    """Only the cameras whose place on their rig is known, or can be estimated, stay on it."""
    is_posed = model.poses.registered
    tracks = with_cameras_detached(
        model.tracks, unplaceable_cameras(model.tracks, frames, is_posed, has_scale), is_posed
    )
    if (rig_layout := rig_layout_of(tracks)) is not None:
        estimated = with_estimated_sensors(rig_layout, model.poses, support=is_posed).sensor_from_rig
        unknown = [tracks.cameras[idx].camera_id for idx in np.flatnonzero(np.isnan(estimated[:, 0, 0]))]
        tracks = with_cameras_detached(tracks, unknown, is_posed)
    model = replace(model, tracks=tracks)
    detached = (tracks.frames or frames).rig_ids != frames.rig_ids
    if not detached.any():
        return model
    camera_ids = [str(tracks.cameras[idx].camera_id) for idx in np.unique(tracks.camera_idx[detached])]
    return model.with_findings(RIG_UNCONNECTED(tracks.image_ids[detached], camera_ids=camera_ids))


@stage("rigs")
def apply_rigs(model: Model, context: Context) -> Model:
    max_error_px = context.max_error_px
    frames = model.tracks.frames
    if frames is None or not frames.has_several_cameras:
        return model
    rig_layout = rig_layout_of(model.tracks)
    if rig_layout is None:
        return _without_rigs(model, RIG_INCONSISTENT())
    loose = with_separate_sensors(model, rig_layout, context)
    scale = metric_scale(rig_layout, loose.poses)
    loose = _with_placeable_cameras(loose, frames, has_scale=scale is not None)
    rig_layout = rig_layout_of(loose.tracks)
    if rig_layout is None:
        return loose
    support = loose.observations.per_view(loose.structure.inliers)
    scaled = Poses(loose.poses.rotations, loose.poses.centres * (scale or 1.0))
    rig_layout = with_estimated_sensors(rig_layout, scaled, support)

    rig_from_world = frame_poses(rig_layout, scaled, support)[rig_layout.frame]
    poses = Poses.from_matrices(compose(rig_layout.sensor_from_rig[rig_layout.sensor], rig_from_world))
    tied = _tied(loose, loose.intrinsics, rig_layout, poses, max_error_px)
    was_posed = loose.poses.registered
    free_px = _error_px(loose, was_posed, max_error_px)
    tied_px = _error_px(tied, was_posed, max_error_px)
    log.info("Tying the views to the rig takes the mean error from %.3f to %.3f px.", free_px, tied_px)
    if tied_px > MAX_ERROR_GROWTH * free_px + NOISE_FLOOR_PX:
        return _without_rigs(model, RIG_CONTRADICTED(free_px=free_px, tied_px=tied_px))
    if tied_px > EXACT_GROWTH * free_px and tied.intrinsics.any_free:
        log.info("The rig is less exact than the tracks, so the cameras are calibrated without it.")
        tied = _tied(loose, _held(refine(loose, context).intrinsics), rig_layout, poses, max_error_px)
    reasons = loose.checks.reasons.copy()
    reasons[tied.poses.registered] = None
    return replace(
        tied,
        origins=np.where(was_posed, loose.origins, Origin.RIG),
        checks=replace(loose.checks, reasons=reasons),
        scale_from=None if scale is None else "rig",
    )
