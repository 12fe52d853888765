"""Solve apart the cameras of a rig that share no tracks with the model, and join them to it through their frames."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from gasfm_cli.geometry.camera.intrinsics import Intrinsics, RigLayout
from gasfm_cli.scene import NoModelError, Tracks
from gasfm_cli.sfm.context import Context
from gasfm_cli.sfm.disambiguate.stage import disambiguate
from gasfm_cli.sfm.initialize.stage import initialize
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.rigs.hand_eye import join_sensor
from gasfm_cli.sfm.validate.degeneracy import refuse_degenerate

log = logging.getLogger(__name__)

MIN_SHARED_FRAMES = 3


def _among(tracks: Tracks, views: np.ndarray) -> Tracks:
    """The tracks and pairs that link views of this mask. All views keep their indices."""
    inside = views[tracks.view]
    is_shared = np.bincount(tracks.track[inside], minlength=tracks.num_tracks) >= 2
    pairs = None if tracks.pairs is None else tracks.pairs.select(views[tracks.pairs.views].all(axis=1))
    return replace(tracks.select(inside & is_shared[tracks.track]), pairs=pairs)


def _with_tracks_of(tracks: Tracks, other: Tracks, views: np.ndarray) -> Tracks:
    """The views of the mask get their tracks from `other`, and lose those that they shared with the rest."""
    ours = _among(tracks, ~views)
    theirs = _among(other, views)
    keypoint_idx = None
    if ours.keypoint_idx is not None and theirs.keypoint_idx is not None:
        keypoint_idx = np.append(ours.keypoint_idx, theirs.keypoint_idx)
    pairs = None
    if tracks.pairs is not None and ours.pairs is not None and theirs.pairs is not None:
        kept = {tuple(pair) for pair in np.vstack([ours.pairs.views, theirs.pairs.views]).tolist()}
        pairs = tracks.pairs.select(np.array([tuple(pair) in kept for pair in tracks.pairs.views.tolist()], bool))
    return replace(
        tracks,
        view=np.append(ours.view, theirs.view),
        track=np.append(ours.track, ours.num_tracks + theirs.track),
        xy=np.vstack([ours.xy, theirs.xy]),
        num_tracks=ours.num_tracks + theirs.num_tracks,
        keypoint_idx=keypoint_idx,
        pairs=pairs,
    )


def _with_cameras_of(intrinsics: Intrinsics, other: Intrinsics, views: np.ndarray) -> Intrinsics:
    theirs = np.isin(np.arange(len(intrinsics.kind)), intrinsics.of_view[views])
    return replace(
        intrinsics,
        kind=np.where(theirs, other.kind, intrinsics.kind),
        terms=np.where(theirs[:, None], other.terms, intrinsics.terms),
        prior_mean=np.where(theirs[:, None], other.prior_mean, intrinsics.prior_mean),
        prior_sigma=np.where(theirs[:, None], other.prior_sigma, intrinsics.prior_sigma),
    )


def _merged(model: Model, other: Model, given: Tracks, views: np.ndarray) -> Model:
    """With all that `other`, a model of the tracks `given`, found about the views of the mask, except their poses."""
    has_dropped_some = other.tracks.num_obs != given.num_obs or other.tracks.pairs is not given.pairs
    tracks = _with_tracks_of(model.tracks, other.tracks, views) if has_dropped_some else model.tracks
    intrinsics = _with_cameras_of(model.intrinsics, other.intrinsics, views)
    checks = replace(
        model.checks,
        reasons=np.where(views, other.checks.reasons, model.checks.reasons),
        inlier_share=np.where(views, other.checks.inlier_share, model.checks.inlier_share),
    )
    return replace(
        model,
        tracks=tracks,
        observations=model.calibration.measure(tracks, intrinsics),
        origins=np.where(views, other.origins, model.origins),
        checks=checks,
        broken_links=np.vstack([model.broken_links, other.broken_links]),
        findings=(*model.findings, *(finding for finding in other.findings if finding not in model.findings)),
    )


def with_separate_sensors(model: Model, rig_layout: RigLayout, context: Context) -> Model:
    """Each passes the same stages as the model did. One that fails them, or cannot be joined, keeps no pose."""
    waiting = ~np.isin(rig_layout.sensor, rig_layout.sensor[model.poses.registered])
    while (tracks := _among(model.tracks, waiting)).num_obs:
        log.info(
            "%d of the rig's cameras have no pose yet, so they are solved apart.", len(set(rig_layout.sensor[waiting]))
        )
        other = initialize(tracks, context)
        if not other.num_registered:
            break
        other = disambiguate(other, context)
        views = np.isin(rig_layout.sensor, rig_layout.sensor[other.poses.registered])
        waiting &= ~views
        try:
            other = refuse_degenerate(other, context)
        except NoModelError as error:
            log.info("Their model is refused [%s]. %s", error.finding.code, error.finding.cause)
            continue
        joined = join_sensor(rig_layout, model.poses, other.poses, MIN_SHARED_FRAMES)
        if joined is None:
            log.info("Their model shares too few frames with the first, or does not move as it does.")
            continue
        model = _merged(model, other, tracks, views).with_poses(joined, context.max_error_px)
    return model
