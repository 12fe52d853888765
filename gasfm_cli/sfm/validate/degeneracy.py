"""The tests that refuse a model as a whole, each with its cause."""

from __future__ import annotations

import numpy as np

from gasfm_cli.scene import Finding, NoModelError, Severity
from gasfm_cli.sfm.context import Context, stage
from gasfm_cli.sfm.initialize.windows.two_view import is_ambiguous
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.register.checks import MIN_SUPPORT, is_pure_rotation
from gasfm_cli.sfm.validate import findings


def _why_no_poses(model: Model, max_error_px: float) -> Finding:
    if np.diff(model.observations.by_view[0]).max() < MIN_SUPPORT:
        return findings.TOO_FEW_TRACKS(needed=MIN_SUPPORT)
    if is_pure_rotation(model.observations, max_error_px, min_share=0.5):
        return findings.PURE_ROTATION()
    return findings.NO_FIT(max_error_px=max_error_px)


@stage("check")
def refuse_degenerate(model: Model, context: Context) -> Model:
    """Raises NoModelError for a model that the tracks do not determine, or in which an earlier stage found an error."""
    rays, structure, max_error_px = model.observations, model.structure, context.max_error_px
    views = np.flatnonzero(model.poses.registered).tolist()
    if not views:
        raise NoModelError(_why_no_poses(model, max_error_px))
    noise_px = float(np.median(structure.errors_px[structure.inliers]))
    if is_pure_rotation(rays.select(structure.inliers), min(6 * noise_px + 0.1, max_error_px), min_share=0.95):
        raise NoModelError(findings.PURE_ROTATION())
    if len(views) == 2 and is_ambiguous(rays, views[0], views[1], model.poses, max_error_px):
        raise NoModelError(findings.AMBIGUOUS_PAIR())
    for finding in model.findings:
        if finding.severity == Severity.ERROR:
            raise NoModelError(finding)
    return model
