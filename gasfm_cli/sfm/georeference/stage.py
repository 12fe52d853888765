"""Bring a model into the frame of its position priors."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gasfm_cli.scene import Finding
from gasfm_cli.sfm.context import Context, stage
from gasfm_cli.sfm.georeference import findings
from gasfm_cli.sfm.georeference.fit import Fit, fit_priors, has_enough_heights
from gasfm_cli.sfm.georeference.straighten import straightened, transformed
from gasfm_cli.sfm.model import Georeference, Model

log = logging.getLogger(__name__)

MAX_MISS = 0.5  # of the fixes' radius: priors that miss by more say nothing of the scale
ROUGH_MISS = 0.15  # the same, for a warning
MAX_OUTLIER_SHARE = 0.05  # beyond which a warning is due


def _findings(fit: Fit, image_ids: np.ndarray) -> Iterator[Finding]:
    if not fit.uses_heights and not has_enough_heights(np.isfinite(fit.misses)):
        yield findings.HEIGHTS_MISSING()
    elif not fit.uses_heights:
        yield findings.HEIGHTS_UNUSED(span_m=np.nanmax(fit.misses[:, 2]) - np.nanmin(fit.misses[:, 2]))
    if fit.horizontal_miss > ROUGH_MISS * fit.radius:
        yield findings.ROUGH_POSITIONS(miss_m=fit.horizontal_miss)
    if fit.outliers.sum() > MAX_OUTLIER_SHARE * np.isfinite(fit.horizontal).sum():
        yield findings.POSITION_OUTLIERS(
            image_ids[fit.outliers], count=fit.outliers.sum(), largest_m=np.nanmax(fit.horizontal)
        )
    if fit.is_line:
        yield findings.CAMERAS_ON_A_LINE()


@stage("priors")
def georeference(model: Model, context: Context) -> Model:
    """The priors of the model's tracks are in a local frame. A scale that a rig has given stays."""
    priors = model.tracks.priors
    if priors is None:
        return model
    keep_scale = model.scale_from is not None
    fit = fit_priors(model.poses, priors, keep_scale)
    if fit is None:
        return model.with_findings(findings.TOO_FEW_POSITIONS())
    log.info("The positions spread over %.1f m, and miss the cameras by %.2f m.", 2 * fit.radius, fit.horizontal_miss)
    if not fit.horizontal_miss < MAX_MISS * fit.radius:
        return model.with_findings(findings.POSITIONS_UNUSED(miss_m=fit.horizontal_miss, extent_m=2 * fit.radius))

    estimate = transformed(model.estimate, fit.similarity)
    adjusted = straightened(model.problem, estimate, priors, fit, keep_scale)
    if adjusted:  # the priors stay in the problem, so that a later adjustment does not undo their work
        estimate, fit, position_priors = adjusted
        options = replace(model.problem.options, position_priors=position_priors)
        model = replace(model, adjustment=replace(model.problem, options=options))
    placement = Georeference(
        origin=priors.origin,
        num_priors=int((np.isfinite(fit.horizontal) & ~fit.outliers).sum()),
        num_outliers=int(fit.outliers.sum()),
        horizontal_error_m=round(fit.horizontal_miss, 3),
        vertical_error_m=round(fit.vertical_miss, 3) if fit.uses_heights else None,
        adjusted=adjusted is not None,
    )
    model = replace(
        model.with_estimate(estimate),
        georeference=placement,
        frame=priors.frame,
        scale_from=model.scale_from or "priors",
    )
    return model.with_findings(*_findings(fit, model.tracks.image_ids))
