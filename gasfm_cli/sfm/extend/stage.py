"""Solve for the new views, with the old poses and cameras fixed. Only the part that the new views see takes part."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gasfm_cli.frontend.extension.additions import Additions
from gasfm_cli.geometry.unprojection import focal_px, with_focal_scaled
from gasfm_cli.io.colmap.stored_model import StoredModel
from gasfm_cli.scene import Tracks
from gasfm_cli.sfm.align.stage import align_observations
from gasfm_cli.sfm.calibration.cameras import Calibration
from gasfm_cli.sfm.colmap.reconstruction import poses_in
from gasfm_cli.sfm.context import Context
from gasfm_cli.sfm.extend.checks import has_new_pose, is_new, without_loose_views, without_misfits
from gasfm_cli.sfm.extend.findings import NOT_IN_SIGHT, OWN_CAMERAS
from gasfm_cli.sfm.extend.focal_lengths import views_with_other_lens
from gasfm_cli.sfm.extend.register import register_new_views
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.refine.stage import refine
from gasfm_cli.sfm.rigs.layout import rig_layout_of
from gasfm_cli.sfm.validate.moving_subject import check_subject

log = logging.getLogger(__name__)

MAX_LENS_ROUNDS = 3  # each may bring further views into sight
REFERENCES_PER_VIEW = 2  # old photos that are read to align a new photo's patches with

TracksFor = Callable[[Additions], Tracks]


@dataclass(frozen=True)
class Extension:
    model: Model  # of the new views, and of the old ones that share tracks with them
    additions: Additions  # with the cameras that some views have been given


def _with_old_poses(tracks: Tracks, old: StoredModel, context: Context) -> Model:
    free_cameras = context.options.free_cameras(tracks)
    calibration = Calibration.of(tracks, free_cameras, context.options.principal_point)
    poses = poses_in(old.reconstruction, tracks)
    intrinsics = replace(calibration.first_intrinsics(), rig_layout=rig_layout_of(tracks), fixed_views=poses.registered)
    model = Model.without_poses(tracks, calibration, intrinsics).with_poses(poses, context.max_error_px)
    return replace(model, checks=replace(model.checks, reasons=np.full(tracks.num_views, NOT_IN_SIGHT, object)))


def register(old: StoredModel, additions: Additions, tracks_for: TracksFor, context: Context) -> Extension:
    """Views that do not fit the camera that they share get their own, and then all start again."""
    with context.stages("register"):
        separated: list[int] = []
        for rounds_left in reversed(range(MAX_LENS_ROUNDS + 1)):
            tracks = tracks_for(additions)
            model = _with_old_poses(tracks, old, context)
            if not tracks.num_obs or is_new(model).all():
                break
            model = register_new_views(model, context.max_error_px, context.seed)
            log.info("%d of %d new views have a pose.", has_new_pose(model).sum(), is_new(model).sum())
            if not rounds_left or context.options.intrinsics == "fixed":
                break
            cameras = {}
            for view, factor in views_with_other_lens(model, context.max_error_px, context.seed).items():
                shared = tracks.cameras[tracks.camera_idx[view]]
                if shared.known and shared.camera_id in additions.cameras:
                    continue  # the user has given it
                log.info("%s gets its own camera, with %.3f times the focal length.", tracks.names[view], factor)
                factor *= model.intrinsics.focal_px[view] / focal_px(shared)  # if it is free, it has moved
                own = replace(with_focal_scaled(shared, factor), known=False, has_focal_prior=False)
                cameras[int(tracks.image_ids[view])] = own
            if not cameras:
                break
            separated += cameras
            additions = additions.with_own_cameras(cameras, old)
    if separated:
        model = model.with_findings(OWN_CAMERAS(separated, names=[additions.names[i] for i in separated]))
    return Extension(model, additions)


def _aligned(model: Model, context: Context) -> Model:
    """Reading an old photo costs as much as aligning a new one, so only each new view's best partners are read."""
    pairs = model.tracks.pairs
    if pairs is None:
        return model
    is_read = is_new(model)
    links = pairs.views[~is_read[pairs.views].all(axis=1)]  # with an old view, the strongest first
    for view in np.flatnonzero(has_new_pose(model)).tolist():
        is_read[links[(links == view).any(axis=1)][:REFERENCES_PER_VIEW]] = True
    structure = replace(model.structure, inliers=model.structure.inliers & is_read[model.observations.view])
    aligned = align_observations(replace(model, structure=structure), context)
    return aligned.with_poses(aligned.poses, context.max_error_px)


def finish(model: Model, old: StoredModel, context: Context) -> Model:
    """Align, adjust and check the new views, and again after any are dropped."""
    centres = np.array([old.reconstruction.image(image_id).projection_center() for image_id in old.names])
    radius = float(np.sqrt(centres.var(axis=0).sum())) + 1e-300
    if has_new_pose(model).any():
        model = _aligned(model, context)
    while has_new_pose(model).any():
        refined = refine(model, context)
        with context.stages("verdict"):
            model = without_misfits(without_loose_views(refined, radius, context.max_error_px), context.max_error_px)
            if model.num_registered == refined.num_registered:
                return model.with_findings(*check_subject(model, context.thumbnails))
    return model
