"""Run the checks on a refined model. Where a few views cause all doubt, leave them out."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gasfm_cli.scene import Finding
from gasfm_cli.sfm.context import Context, stage
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.refine.stage import refine
from gasfm_cli.sfm.register.checks import check_poses, log_left_out
from gasfm_cli.sfm.validate import findings
from gasfm_cli.sfm.validate.checks import CHECKS, Check, Measurements, check_uncertainty
from gasfm_cli.sfm.validate.moving_subject import check_subject

log = logging.getLogger(__name__)

IMPRECISE_PAIR_DEG = 0.4  # a pair's expected error, for a warning
FEW_VIEWS = 0.15  # the share that may be left out to remove a doubt


def _checked(model: Model, measured: Measurements, checks: Sequence[Check] = CHECKS) -> Model:
    model = replace(model, uncertainty=measured.uncertainty)
    model = model.with_findings(*(finding for check in checks for finding in check(model, measured)))
    if measured.uncertainty and measured.uncertainty.pair_deg > IMPRECISE_PAIR_DEG and not model.is_doubtful:
        return model.with_findings(findings.IMPRECISE_POSES(pair_deg=measured.uncertainty.pair_deg))
    return model


def _without_bad_views(model: Model, measured: Measurements, context: Context) -> Model | None:
    """The model refined and checked without its uncertain and patterned views, if they are few and no doubt stays."""
    uncertain, patterned, posed = measured.uncertain_views, measured.patterned_views, model.poses.registered
    bad = uncertain | patterned
    if measured.uncertainty is None or not 0 < bad.sum() <= FEW_VIEWS * posed.sum():
        return None
    for view in np.flatnonzero(bad).tolist():
        log.info(
            "Trying without %s: its rotation is uncertain by %.2f°, its position by %.1f%% of the scene's radius, "
            "and its errors have a pattern of %.3f°.",
            model.tracks.names[view],
            measured.uncertainty.rotation_deg[view],
            100 * measured.uncertainty.position[view],
            np.sqrt(max(measured.pattern.shared[view], 0)),
        )
    rest = check_poses(model, model.poses.only(posed & ~bad), context.max_error_px)
    if rest.num_registered < (1 - FEW_VIEWS) * posed.sum():
        return None
    reasons = np.where(posed, rest.checks.reasons, model.checks.reasons)
    reasons[uncertain] = findings.UNCERTAIN_VIEW
    reasons[patterned] = findings.PATTERNED_VIEW
    rest = refine(replace(rest, checks=replace(model.checks, reasons=reasons)), context)
    rest = _checked(rest, Measurements.of(rest, context.max_error_px))
    log.info("Without them, %s.", "doubts remain, so they stay" if rest.is_doubtful else "no doubt remains")
    return None if rest.is_doubtful else rest


def _broken_links(model: Model) -> Iterator[Finding]:
    """Leaving out other views cannot mend these, so this is not among CHECKS."""
    links = list(dict.fromkeys(map(tuple, np.sort(model.broken_links, axis=1).tolist())))
    if links:
        tracks = model.tracks
        yield findings.BROKEN_LINKS(
            tracks.image_ids[np.unique(links)],
            count=len(links),
            first=tracks.names[links[0][0]],
            second=tracks.names[links[0][1]],
            links=tracks.image_ids[np.array(links)],
        )


@stage("verdict")
def validate(model: Model, context: Context) -> Model:
    measured = Measurements.of(model, context.max_error_px)
    checked = _checked(model, measured)
    checked = _without_bad_views(model, measured, context) or checked
    log_left_out(checked)
    doubts = (*_broken_links(model), *check_subject(checked, context.thumbnails))
    return replace(checked, findings=(*doubts, *checked.findings))


@stage("verdict")
def validate_with_control(model: Model, context: Context) -> Model:
    """Control points that have straightened a model also make its poses more certain, so that is judged again."""
    if model.problem.control is None:
        return model
    measured = Measurements.of(model, context.max_error_px)
    if measured.uncertainty is None:
        return model
    outdated = (findings.UNCERTAIN_POSES, findings.IMPRECISE_POSES)
    model = replace(model, findings=tuple(finding for finding in model.findings if finding.kind not in outdated))
    return _checked(model, measured, [check_uncertainty])
