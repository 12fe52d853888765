"""Bring a model into the frame of its control points."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gasfm_cli.geometry.alignment import Similarity
from gasfm_cli.optim.bundle.control import MarkedPoints
from gasfm_cli.scene import Finding
from gasfm_cli.scene.survey import Control
from gasfm_cli.sfm.context import Context, stage
from gasfm_cli.sfm.georeference.control import findings
from gasfm_cli.sfm.georeference.control.marks import Marks, locate_marks, resize_factor
from gasfm_cli.sfm.georeference.control.placement import Guess, Placement, far_points, misses_of, place, radius_of
from gasfm_cli.sfm.georeference.control.results import first_line, point_findings, summarize
from gasfm_cli.sfm.georeference.control.straighten import MAX_POINTS, straightened
from gasfm_cli.sfm.georeference.straighten import transformed
from gasfm_cli.sfm.model import Model

log = logging.getLogger(__name__)

MAX_MISS = 0.35  # of the points' radius: control that misses by more says nothing of the scale
MAX_WRONG_SHARE = 0.5  # of the marks
MIRROR_GAIN, MIN_MIRROR_MISS = 5.0, 0.02  # how much better a mirror image must fit; the least miss, of the radius
LOOKS_UP = 0.7  # the mean upward part of the cameras' directions
MEDIAN_TO_SIGMA = 0.85  # of a two-dimensional error


def _guess(model: Model) -> Guess:
    """Without positions, up is that of the photos; or, if those disagree as on a flight, behind the cameras."""
    keep_scale = model.scale_from == "rig"
    posed = model.poses.registered
    viewpoint = model.poses.centres[posed].mean(axis=0)
    if model.georeference is not None:
        return Guess(np.array([0.0, 0.0, 1.0]), viewpoint, is_level=True, keep_scale=keep_scale)
    rotations = model.poses.rotations[posed]
    gravity = model.tracks.priors.gravity[posed] if model.tracks.priors else np.full((len(rotations), 3), np.nan)
    down = np.einsum("vab,va->b", rotations, np.where(np.isfinite(gravity), gravity, (0, 1, 0))) / len(rotations)
    down = down if np.linalg.norm(down) > 0.5 else rotations[:, 2].mean(axis=0) + 1e-9
    return Guess(-down / np.linalg.norm(down), viewpoint, is_level=False, keep_scale=keep_scale)


def _mark_findings(model: Model, control: Control, marks: Marks) -> Iterator[Finding]:
    for obs in np.flatnonzero(marks.is_wrong).tolist():
        mark = marks.index[obs]
        yield findings.WRONG_MARK(
            [model.tracks.image_ids[marks.rays.view[obs]]],
            label=control.labels[control.mark_point[mark]],
            image=control.mark_image[mark],
            line=control.mark_line[mark],
            error_px=marks.errors_px[obs],
        )
    if not marks.is_located.all():
        yield findings.CONTROL_NOT_LOCATED(labels=[control.labels[i] for i in np.flatnonzero(~marks.is_located)])


def _unusable_marks(model: Model, control: Control, marks: Marks) -> Finding | None:
    count, total = marks.is_wrong.sum(), np.isfinite(marks.errors_px).sum()
    if factor := resize_factor(model, control, marks):
        return findings.MARKS_RESIZED(line=control.mark_line.min(), factor=factor)
    if count > MAX_WRONG_SHARE * total:
        line = control.mark_line[marks.index[marks.is_wrong]].min()
        return findings.MARKS_DISAGREE(count=count, total=total, line=line)
    return None


def _is_mirrored(model: Model, control: Control, points: np.ndarray, surveyed: np.ndarray, fit: Placement) -> bool:
    """Points on a plane fit their mirror image too, by a turn that puts the cameras below the ground."""
    if len(points) < 3:
        return False
    guess = _guess(model)
    swapped = surveyed[:, [1, 0, 2]]
    miss = misses_of(fit.similarity, points, surveyed).mean()
    mirror_miss = misses_of(place(points, swapped, guess).similarity, points, swapped).mean()
    if miss > max(MIRROR_GAIN * mirror_miss, MIN_MIRROR_MISS * radius_of(surveyed)):
        return True
    if control.frame.origin is None or fit.undetermined or mirror_miss > MIRROR_GAIN * miss:
        return False
    if guess.is_level:
        return bool(fit.similarity.rotation[2, 2] < 0)
    poses = fit.similarity.of_poses(model.poses[model.poses.registered])
    return bool(poses.rotations[:, 2, 2].mean() > LOOKS_UP and miss > mirror_miss / 2)


def _misfit(model: Model, control: Control, points: np.ndarray, used: np.ndarray, fit: Placement) -> Finding | None:
    surveyed = control.position[used]
    if _is_mirrored(model, control, points[used], surveyed, fit):
        return findings.CONTROL_MIRRORED(line=first_line(control, int(used.argmax())))
    miss = float(np.median(misses_of(fit.similarity, points[used], surveyed)))
    if used.sum() > 1 and not miss < MAX_MISS * radius_of(surveyed):
        return findings.CONTROL_UNUSED(miss=miss, extent=2 * radius_of(surveyed))
    return None


def _points(model: Model, marks: Marks) -> np.ndarray:
    """(num_points, 3), NaN for those that are not located."""
    points = np.full((marks.rays.num_tracks, 3), np.nan)
    if marks.is_located.any():
        points[marks.is_located] = MarkedPoints.of(marks.of_points(marks.is_located), model.estimate).points
    return points


def _placed(model: Model, control: Control, marks: Marks, used: np.ndarray, fit: Placement) -> Model:
    """Straightened, if the points are good enough for that, and moved into their frame."""
    guess = _guess(model)
    indices = np.flatnonzero(used)
    chosen = np.isin(np.arange(len(used)), indices[:: -(-len(indices) // MAX_POINTS)])
    counts = np.bincount(marks.rays.track[marks.is_used])[marks.rays.track[marks.is_used]]
    errors_px = marks.errors_px[marks.is_used] / np.sqrt(1 - 1.5 / counts)  # a point absorbs three coordinates
    result = straightened(
        model.problem,
        model.estimate,
        marks.of_points(chosen),
        control.position[chosen],
        fit.similarity,
        keep_scale=guess.keep_scale,
        mark_sigma_px=max(MEDIAN_TO_SIGMA * float(np.median(errors_px)), model.problem.options.noise_px),
    )
    used = used.copy()
    used[chosen] = ~result.is_wrong
    model = model.with_estimate(result.estimate or model.estimate)
    fit = place(_points(model, marks)[used], control.position[used], guess)
    similarity = result.similarity if result.similarity and not fit.undetermined else fit.similarity
    model = model.with_estimate(transformed(model.estimate, similarity))
    if result.term is not None:
        in_place = replace(result.term, similarity=Similarity(1.0, np.eye(3), np.zeros(3)))
        model = replace(model, adjustment=replace(model.problem, control=in_place))
    summary = summarize(
        model, control, marks, _points(model, marks), used, fit.undetermined, result.estimate is not None
    )
    if fit.undetermined:
        source = "the positions gave that" if guess.is_level else "that is only a guess"
        what = " and ".join(fit.undetermined).replace("roll", "roll about their line")
        model = model.with_findings(findings.CONTROL_INCOMPLETE(what=what, source=source))
    return replace(
        model,
        control=summary,
        frame=control.frame,
        georeference=model.georeference if model.frame == control.frame else None,
        scale_from=model.scale_from if guess.keep_scale or "scale" in fit.undetermined else "control",
    ).with_findings(*point_findings(control, summary, used))


@stage("control")
def _apply(model: Model, context: Context) -> Model:
    control = model.tracks.control
    if control is None:
        return model
    marks = locate_marks(model, control, context.max_error_px)
    if finding := _unusable_marks(model, control, marks):
        return model.with_findings(finding)
    model = model.with_findings(*_mark_findings(model, control, marks))
    points = _points(model, marks)
    used = marks.is_located & ~control.is_check
    log.info("%d of %d marks are used, and %d control points.", marks.is_used.sum(), len(control.mark_xy), used.sum())
    is_in_frame = model.frame == control.frame and control.frame.origin is not None
    if used.sum() < (1 if is_in_frame else 2):
        if is_in_frame and marks.is_located.any():  # check points alone measure what the positions gave
            summary = summarize(model, control, marks, points, used, undetermined=(), adjusted=False)
            return replace(model, control=summary)
        return model.with_findings(findings.TOO_FEW_CONTROL_POINTS(count=used.sum()))
    used[used] = ~far_points(points[used], control.position[used], _guess(model))
    fit = place(points[used], control.position[used], _guess(model))
    if finding := _misfit(model, control, points, used, fit):
        return model.with_findings(finding)
    return _placed(model, control, marks, used, fit)


def apply_control(model: Model, context: Context) -> Model:
    """A scale that a rig has given stays. A run without control points has no such stage in its report."""
    return model if model.tracks.control is None else _apply(model, context)
