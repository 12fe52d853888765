"""Judge the result of the paper's recipe, and change none of its poses."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from gasfm_cli.geometry.alignment import pair_errors_deg
from gasfm_cli.geometry.triangulation import triangulate
from gasfm_cli.geometry.view_graph.covisibility import WINDOW_VIEWS, neighbours
from gasfm_cli.paper.findings import NOT_AT_OPTIMUM, WRONG_MINIMUM
from gasfm_cli.scene import NoModelError, Poses, Severity, Tracks
from gasfm_cli.sfm.calibration.cameras import Calibration
from gasfm_cli.sfm.context import Context
from gasfm_cli.sfm.initialize.depth_reversal import better_of_twins
from gasfm_cli.sfm.initialize.search import search_poses
from gasfm_cli.sfm.initialize.windows.solve import mean_error_px
from gasfm_cli.sfm.model import Model, Origin
from gasfm_cli.sfm.refine.stage import refine
from gasfm_cli.sfm.register.checks import broken_links, check_poses
from gasfm_cli.sfm.validate.checks import MAX_PAIR_DEG
from gasfm_cli.sfm.validate.degeneracy import refuse_degenerate
from gasfm_cli.sfm.validate.stage import validate

log = logging.getLogger(__name__)

WORSE_FIT = 1.1  # times the mean error of the second opinion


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


def with_verdict(model: Model, context: Context) -> Model:
    """The checks need the optimum of gasfm's own adjustment. Their verdict holds for `model` if it lies near that."""
    options = context.options
    calibration = Calibration.of(model.tracks, options.free_cameras(model.tracks))
    copy = replace(model, calibration=calibration, observations=calibration.measure(model.tracks, None), findings=())
    optimum = validate(refine(copy, context), context)
    posed = optimum.poses.registered
    findings = [finding for finding in optimum.findings if finding.severity in (Severity.DOUBT, Severity.WARNING)]
    change_deg = float(pair_errors_deg(model.poses[posed], optimum.poses[posed]).mean())
    log.info("The default bundle adjustment would change relative poses by %.3f°.", change_deg)
    if change_deg > MAX_PAIR_DEG:
        findings.append(NOT_AT_OPTIMUM(model.tracks.image_ids[posed], change_deg=change_deg))
    model = replace(model, poses=model.poses.only(posed), checks=optimum.checks, uncertainty=optimum.uncertainty)
    return model.with_findings(*findings)


def judged(tracks: Tracks, poses: Poses, context: Context) -> Model:
    """The model of those `poses` that pass the checks, with its doubts. Raises NoModelError if it is wrong."""
    with context.stages("check"):
        model = Model.without_poses(tracks, Calibration.of(tracks))
        model = replace(model, origins=np.full(tracks.num_views, Origin.NETWORK, dtype=object))
        model = check_poses(model, poses, context.max_error_px)
        if _is_wrong_minimum(model, context):
            raise NoModelError(WRONG_MINIMUM())
        model = refuse_degenerate(model, context)
    return with_verdict(model, context)
