"""Find rolling shutters and stabilisation, and refine the model again with them.

A principal point per view is one of the intrinsics. A rolling shutter is not: its shifts are taken out of the model's
observations, so that the later stages see a global shutter at the time of the middle row.
"""

from __future__ import annotations

import logging
from dataclasses import astuple, replace

import numpy as np

from gasfm_cli.geometry.camera.intrinsics import Intrinsics, Observations
from gasfm_cli.geometry.camera.projection import SPHERE
from gasfm_cli.geometry.camera.terms import CX, CY
from gasfm_cli.optim.bundle.rolling_shutter import ALONG_X, GLOBAL, RollingEstimate, Shutters, pixel_shifts
from gasfm_cli.optim.bundle.solver import Estimate
from gasfm_cli.scene import Finding, Poses
from gasfm_cli.sfm.context import Context, stage
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.refine.stage import refine
from gasfm_cli.sfm.shutter.choice import Choice, Suspicions, Trial, with_moving_centres, without_zoom
from gasfm_cli.sfm.shutter.findings import ROLLING_SHUTTER, STABILISED
from gasfm_cli.sfm.shutter.sample import Sample
from gasfm_cli.sfm.shutter.screen import Signs, screen
from gasfm_cli.sfm.shutter.velocity import Velocities, velocities

log = logging.getLogger(__name__)

MIN_VIEWS = 6  # of a camera that is tested
MIN_OBS = 30  # in each of those views
WORTH_A_TRIAL = Signs(readout=0.015, shake=0.1, centres=0.005)
MAX_VIDEO_TURN_DEG = 7.0  # from one view to the next, at the median: a pan at the coarsest step between keyframes
FINAL_TRACKS = 400  # per view
ROUNDS = 2  # with fresh velocities
MAX_SHAKE_SHARE = 0.5  # of the shifts; with more, the velocities are too poor to give the readout time
NEAREST = 0.1  # of a view's median distance: a point that seems nearer is taken to be this far


def _posed_views(model: Model, idx: int) -> np.ndarray:
    return (model.intrinsics.of_view == idx) & model.poses.registered


def _is_video(velocity: np.ndarray) -> bool:
    """Whether the views with these velocities (num_views, 6) follow each other closely."""
    return 0 < np.degrees(np.median(np.linalg.norm(velocity[:, :3], axis=1))) < MAX_VIDEO_TURN_DEG


def _choose(model: Model, context: Context, idx: int, views: np.ndarray, moving: Velocities) -> Choice:
    calibration = model.calibration
    signs = screen(model, views, moving.per_interval)
    may_split = calibration.is_pooled[idx] or (calibration.may_change_model(idx) and not calibration.has_rig)
    may_move = may_split and calibration.principal_point != "fixed" and _is_video(moving.per_interval[views])
    may_roll = context.options.rolling_shutter
    suspicions = Suspicions(
        readout=may_roll and signs.readout > WORTH_A_TRIAL.readout,
        shake=may_roll and signs.shake > WORTH_A_TRIAL.shake,
        centres=bool(may_move) and signs.centres > WORTH_A_TRIAL.centres,
    )
    log.info(
        "%s: with the points held, a readout time gains %.1f%% of the cost, shake during the readout %.1f%%, and a "
        "principal point per image %.1f%%. A trial needs %.1f%%, %.1f%% or, in a video, %.1f%%.",
        calibration.name_of(idx),
        *(100 * share for share in astuple(signs)),
        *(100 * share for share in astuple(WORTH_A_TRIAL)),
    )
    if suspicions == Suspicions():
        return Choice()
    trial = Trial(model, idx, views)
    return trial.choose(suspicions) if trial.sample.is_seen.sum() >= MIN_VIEWS else Choice()


def _choices(model: Model, context: Context, moving: Velocities) -> dict[int, Choice]:
    """By camera, for those that have either effect."""
    intrinsics = model.intrinsics
    has_enough = np.diff(model.problem.observations.by_view[0]) >= MIN_OBS
    num_views = np.bincount(intrinsics.of_view[has_enough], minlength=len(intrinsics.kind))
    choices = {
        idx: _choose(model, context, idx, np.flatnonzero(has_enough & (intrinsics.of_view == idx)), moving)
        for idx in np.flatnonzero((num_views >= MIN_VIEWS) & (intrinsics.kind != SPHERE)).tolist()
    }
    return {idx: choice for idx, choice in choices.items() if choice != Choice()}


def _chosen_intrinsics(model: Model, choices: dict[int, Choice]) -> Intrinsics:
    """The priors were judged on errors that are now explained, so they open again, unless a rig has held them."""
    intrinsics = model.intrinsics
    if intrinsics.rig_layout is None:
        first = model.calibration.first_intrinsics()
        is_reopened = np.isin(np.arange(len(first.kind)), list(choices))[:, None] & (first.prior_sigma > 0)
        intrinsics = replace(
            intrinsics,
            prior_mean=np.where(is_reopened, first.prior_mean, intrinsics.prior_mean),
            prior_sigma=np.where(is_reopened, first.prior_sigma, intrinsics.prior_sigma),
        )
    intrinsics = without_zoom(intrinsics, [idx for idx, choice in choices.items() if choice.drops_zoom])
    return with_moving_centres(intrinsics, [idx for idx, choice in choices.items() if choice.is_stabilised])


def _adjusted(model: Model, choices: dict[int, Choice]) -> Estimate:
    """All views with what was chosen, on a sample of the tracks."""
    sample = Sample.of(model, np.arange(model.tracks.num_views), FINAL_TRACKS)
    intrinsics = _chosen_intrinsics(model, choices)
    start = Estimate(model.poses.cam_from_world, model.structure.points[sample.tracks], intrinsics)
    axis = np.array([choices.get(idx, Choice()).axis for idx in range(len(intrinsics.kind))])
    if (axis == GLOBAL).all():
        return sample.adjust(start, intrinsics)
    estimate = sample.adjust_rolling(start, axis)
    for _ in range(ROUNDS):
        estimate = sample.adjust_again(estimate)
    return estimate


def _distances(model: Model) -> np.ndarray:
    """(num_obs,) from each observation's camera to its point; the view's median where there is none."""
    rays, points = model.observations, model.structure.points[model.observations.track]
    with np.errstate(all="ignore"):
        distances = np.linalg.norm(points[:, :3] / points[:, 3:] - model.poses.centres[rays.view], axis=1)
    for view_idx in range(rays.num_views):
        obs = rays.obs_of(view_idx)
        is_known = np.isfinite(distances[obs])
        median = np.median(distances[obs[is_known]]) if is_known.any() else 1.0
        distances[obs] = np.where(is_known, np.maximum(distances[obs], NEAREST * median), median)
    return distances


def _shifts(model: Model, shutters: Shutters) -> np.ndarray:
    """(num_obs, 2) from where the middle row's pose would have seen each observation to where it is."""
    rays, intrinsics = model.observations, model.intrinsics
    times = shutters.row_times(intrinsics, rays.view, rays.xy)
    steps_back = -times[:, None] * shutters.motion(intrinsics)[rays.view]
    return -pixel_shifts(intrinsics, rays.view, rays.rays * _distances(model)[:, None], steps_back)


def _without_shutters(model: Model, shutters: Shutters, moving: Velocities) -> Model:
    """With the shifts taken out of its observations, and a finding for each rolling shutter."""
    rays = model.observations
    shifts = _shifts(model, shutters)
    from_shake = _shifts(model, replace(shutters, readout=np.zeros_like(shutters.readout)))
    for idx in np.flatnonzero(shutters.axis != GLOBAL).tolist():
        views = _posed_views(model, idx)
        shift_px, shake_px = (np.linalg.norm(own[views[rays.view]], axis=1).mean() for own in (shifts, from_shake))
        readout = shutters.readout[idx] * moving.interval[idx] if shake_px < MAX_SHAKE_SHARE * shift_px else None
        log.info(
            "%s: the shutter moves keypoints by %.2f px, and shake between the views alone by %.2f px. %s.",
            model.calibration.name_of(idx),
            shift_px,
            shake_px,
            "That hides the readout time" if readout is None else f"The readout takes {readout:.3g} frames",
        )
        finding = ROLLING_SHUTTER(
            model.tracks.image_ids[views],
            camera_id=model.calibration.cameras[idx].camera_id,
            shift_px=shift_px,
            axis="x" if shutters.axis[idx] == ALONG_X else "y",
            readout=readout,
        )
        model = model.with_findings(finding)
    corrected = Observations.of(rays.view, rays.track, rays.xy - shifts, rays.num_tracks, model.intrinsics)
    return replace(model, observations=corrected, shutter_shifts=shifts, shutters=shutters)


def _stabilised(model: Model, idx: int) -> Finding:
    camera = model.calibration.cameras[idx]
    views = _posed_views(model, idx)
    shift_px = np.linalg.norm(model.intrinsics.offsets[views][:, [CX, CY]], axis=1).mean()
    return STABILISED(model.tracks.image_ids[views], camera_id=camera.camera_id, given=camera.model, shift_px=shift_px)


@stage("shutter")
def model_shutter(model: Model, context: Context) -> Model:
    moving = velocities(model.poses, model.tracks.names, model.intrinsics.of_view, len(model.intrinsics.kind))
    choices = _choices(model, context, moving)
    if not choices:
        return model
    estimate = _adjusted(model, choices)
    poses = Poses.from_matrices(estimate.cameras)
    model = model.with_intrinsics(estimate.intrinsics)
    if isinstance(estimate, RollingEstimate):
        model = _without_shutters(model.with_poses(poses, 3 * context.max_error_px), estimate.shutters, moving)
    model = refine(model.with_poses(poses, context.max_error_px), context)
    return model.with_findings(*(_stabilised(model, idx) for idx, choice in choices.items() if choice.is_stabilised))
