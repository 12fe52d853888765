"""Tie the views of each frame to one pose, unless the tracks contradict the rig."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from gasfm_cli.geometry.camera.intrinsics import Intrinsics, RigLayout
from gasfm_cli.geometry.camera.terms import CX, CY
from gasfm_cli.geometry.rigid import compose
from gasfm_cli.geometry.triangulation import triangulate
from gasfm_cli.scene import Finding, Poses
from gasfm_cli.sfm.context import Context, stage
from gasfm_cli.sfm.initialize.stage import initialize
from gasfm_cli.sfm.initialize.windows.solve import mean_error_px
from gasfm_cli.sfm.model import Model, Origin
from gasfm_cli.sfm.refine.stage import refine
from gasfm_cli.sfm.register.repair import adjust
from gasfm_cli.sfm.rigs.findings import RIG_CONTRADICTED, RIG_UNCONNECTED
from gasfm_cli.sfm.rigs.hand_eye import join_sensor
from gasfm_cli.sfm.rigs.layout import frame_poses, metric_scale, rig_layout_of, with_estimated_sensors

log = logging.getLogger(__name__)

MAX_ERROR_GROWTH = 1.35  # of the mean error, when the views are tied
NOISE_FLOOR_PX = 0.05
EXACT_GROWTH = 1.03  # up to here the rig is as good as the tracks, and may help to calibrate
MIN_SHARED_FRAMES = 3  # to join a sensor that shares no tracks with the others


def _with_separate_sensors(model: Model, rig_layout: RigLayout, context: Context) -> Model:
    """Solve apart the cameras that share no tracks with the model, and join them to it through their frames."""
    tracks = model.tracks
    tried = np.zeros(len(rig_layout.is_free), bool)
    while True:
        tried[rig_layout.sensor[model.poses.registered]] = True
        if tried.all():
            return model
        log.info("%d of the rig's cameras have no pose yet, so they are solved apart.", (~tried).sum())
        other = initialize(tracks.select(model.observations.shared(~tried[rig_layout.sensor][tracks.view])), context)
        joined = join_sensor(rig_layout, model.poses, other.poses, MIN_SHARED_FRAMES)
        if joined is None:
            return model
        intrinsics = model.intrinsics
        theirs = np.isin(np.arange(len(intrinsics.kind)), intrinsics.of_view[other.poses.registered])[:, None]
        merged = {
            name: np.where(theirs, getattr(other.intrinsics, name), getattr(intrinsics, name))
            for name in ("terms", "prior_mean", "prior_sigma")
        }
        model = replace(model, origins=np.where(other.poses.registered, other.origins, model.origins))
        model = model.with_intrinsics(replace(intrinsics, **merged)).with_poses(joined, context.max_error_px)


def _held(intrinsics: Intrinsics) -> Intrinsics:
    """With all but the principal points kept as they are, so that the small errors of a rig cannot leak into them."""
    held = intrinsics.prior_sigma > 0
    held[:, [CX, CY]] = False
    return replace(
        intrinsics,
        prior_mean=np.where(held, intrinsics.terms, intrinsics.prior_mean),
        prior_sigma=np.where(held, 1e-6, intrinsics.prior_sigma),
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


@stage("rigs")
def apply_rigs(model: Model, context: Context) -> Model:
    rig_layout, max_error_px = rig_layout_of(model.tracks), context.max_error_px
    if rig_layout is None:
        return model
    loose = _with_separate_sensors(model, rig_layout, context)
    scale = metric_scale(rig_layout, loose.poses)
    support = loose.observations.per_view(loose.structure.inliers)
    scaled = Poses(loose.poses.rotations, loose.poses.centres * (scale or 1.0))
    rig_layout = with_estimated_sensors(rig_layout, scaled, support)
    if np.isnan(rig_layout.sensor_from_rig).any():
        return _without_rigs(model, RIG_UNCONNECTED())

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
