"""From tracks to a first model: intrinsics to start from, poses from the network, and the remaining views."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gasfm_cli.geometry.rays import group_by
from gasfm_cli.geometry.triangulation import triangulate
from gasfm_cli.scene import Tracks
from gasfm_cli.sfm.calibration.cameras import Calibration
from gasfm_cli.sfm.context import Context
from gasfm_cli.sfm.initialize.findings import STATIC_TRACKS
from gasfm_cli.sfm.initialize.first_calibration import first_calibration
from gasfm_cli.sfm.initialize.search import search_poses
from gasfm_cli.sfm.initialize.static_tracks import still_tracks, unexplained, without_static
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.register.repair import register_remaining


def in_order_of_first_view(tracks: Tracks) -> Tracks:
    """The tracks renumbered, so that those near in the scene are near in memory, for our kernels and for Ceres."""
    is_first = np.diff(tracks.track, prepend=-1) != 0
    track = np.cumsum(is_first) - 1
    order = group_by(tracks.view[is_first][track], tracks.num_views)[1]
    return replace(
        tracks,
        view=tracks.view[order],
        track=np.cumsum(is_first[order]) - 1,
        xy=tracks.xy.take(order, axis=0),
        num_tracks=int(is_first.sum()),
        keypoint_idx=None if tracks.keypoint_idx is None else tracks.keypoint_idx[order],
    )


def _with_still_tracks(model: Model, tracks: Tracks, still: np.ndarray, context: Context) -> Model:
    """`model` was found without the `still` ones of `tracks`. Those that it explains come back."""
    if not still.any():
        return model
    with context.stages("check"):
        aside = tracks.select(still[tracks.track])
        seen = model.calibration.measure(aside, model.intrinsics)
        errors_px = triangulate(seen, model.poses, context.max_error_px).errors_px
        static = unexplained(aside, errors_px, context.max_error_px)
        tracks = without_static(tracks, static)
        findings = [finding for finding in model.findings if finding.kind != STATIC_TRACKS]
        if static.any():
            findings.append(STATIC_TRACKS(count=static.sum()))
        observations = model.calibration.measure(tracks, model.intrinsics)
        model = replace(model, tracks=tracks, observations=observations, findings=tuple(findings))
        return model.with_poses(model.poses, context.max_error_px)


def initialize(tracks: Tracks, context: Context) -> Model:
    options = context.options
    with context.stages("rays"):
        calibration = Calibration.of(tracks, options.free_cameras(tracks), options.principal_point)
        tracks = in_order_of_first_view(tracks)
        still = still_tracks(tracks, context.max_error_px)
        model = Model.without_poses(tracks.select(~still[tracks.track]), calibration)
    if model.intrinsics.any_free:
        with context.stages("intrinsics"):
            model = first_calibration(model, context)
    model = search_poses(model, context)
    return _with_still_tracks(model, tracks, still, context)


def with_other_tracks(model: Model, tracks: Tracks, context: Context) -> Model:
    """A model of `tracks`, which have the same views, grown from the poses and intrinsics of `model`."""
    tracks = in_order_of_first_view(tracks)
    still = still_tracks(tracks, context.max_error_px)
    moving = tracks.select(~still[tracks.track])
    model = replace(model, tracks=moving, observations=model.calibration.measure(moving, model.intrinsics))
    model = register_remaining(model, model.poses, context.max_error_px, context.seed)
    return _with_still_tracks(model, tracks, still, context)
