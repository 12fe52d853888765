"""Each control point's error in the placed model."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gasfm_cli.scene import Finding
from gasfm_cli.scene.survey import Control, ControlPoint, ControlSummary
from gasfm_cli.sfm.georeference.control import findings
from gasfm_cli.sfm.georeference.control.marks import Marks
from gasfm_cli.sfm.georeference.control.placement import radius_of
from gasfm_cli.sfm.model import Model

ROUGH_MISS = 0.05  # of the points' radius
CHECK_FACTOR, CHECK_PIXELS = 5.0, 10.0  # a check point may miss by so many times the control's error, or ground pixels


def first_line(control: Control, point: int) -> int:
    return int(control.mark_line[control.mark_point == point].min())


def _rounded(value: float) -> float | None:
    return round(float(value), 6) if np.isfinite(value) else None


def _rms(errors: np.ndarray) -> float | None:
    return _rounded(np.sqrt(np.nansum(np.square(errors), axis=1).mean())) if len(errors) else None


def summarize(
    model: Model,
    control: Control,
    marks: Marks,
    points: np.ndarray,
    used: np.ndarray,
    undetermined: tuple[str, ...],
    adjusted: bool,
) -> ControlSummary:
    """`points` (num_points, 3) are where the marks meet in the model, and `used` masks those that placed it."""
    errors = points - control.position
    rays = marks.rays
    records = []
    for idx, label in enumerate(control.labels):
        own = marks.is_used & (rays.track == idx)
        role = "check" if control.is_check[idx] else "control" if used[idx] else "rejected"
        views = rays.view[own]
        mark_errors_px = [
            np.linalg.norm(model.project(view, points[[idx]]) - xy)
            for view, xy in zip(views, rays.xy[own], strict=True)
        ]
        pixel_sizes = (
            np.linalg.norm(model.poses.centres[views] - points[idx], axis=1) / model.intrinsics.focal_px[views]
        )
        record = ControlPoint(
            label=label,
            role=role if own.any() else "not located",
            position=[_rounded(value) for value in control.position[idx]],
            error=[_rounded(value) for value in errors[idx]],
            num_marks=int(own.sum()),
            mark_error_px=_rounded(np.mean(mark_errors_px)) if own.any() else None,
            pixel_size=_rounded(np.median(pixel_sizes)) if own.any() else None,
        )
        records.append(record)
    return ControlSummary(
        points=records,
        control_rms=_rms(errors[used]),
        check_rms=_rms(errors[control.is_check & marks.is_located]),
        undetermined=list(undetermined),
        adjusted=adjusted,
    )


def point_findings(control: Control, summary: ControlSummary, used: np.ndarray) -> Iterator[Finding]:
    rms = summary.control_rms or 0.0
    for idx, point in enumerate(summary.points):
        if point.role == "rejected":
            yield findings.WRONG_CONTROL_POINT(label=point.label, line=first_line(control, idx), miss=point.distance)
    radius = radius_of(control.position[used])
    if 0 < ROUGH_MISS * radius < rms:
        yield findings.ROUGH_CONTROL(miss=rms, share=rms / (2 * radius))
    far = [
        point
        for point in summary.points
        if point.role == "check" and point.distance > max(CHECK_FACTOR * rms, CHECK_PIXELS * (point.pixel_size or 0.0))
    ]
    if far and not summary.undetermined:
        yield findings.CHECK_POINTS_MISS(labels=[point.label for point in far], miss=max(own.distance for own in far))
