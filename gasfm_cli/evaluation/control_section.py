"""The part of a run's page that says where the model lies, and how it fits its control points."""

from __future__ import annotations

from gasfm_cli.evaluation.markup import aside, section, table
from gasfm_cli.scene.survey import ControlSummary, WorldFrame
from gasfm_cli.strategies.report import Report


def _length(value: float | None, sign: str = "") -> str:
    return "" if value is None else f"{value:{sign}.4f}"


def _frame(frame: WorldFrame) -> str:
    origin = ", ".join(f"{value:.12g}" for value in frame.origin_coordinates)
    axes = "metres east, north and up of" if frame.origin else "the file's own unit and axes, from"
    return aside(f"The coordinate system is {frame.coordinate_system}. The model is in {axes} ({origin}).")


def _points(control: ControlSummary, is_geodetic: bool) -> str:
    axes = ["east (m)", "north (m)", "up (m)", "distance (m)"] if is_geodetic else ["x", "y", "z", "distance"]
    rows = [
        [
            point.label,
            point.role,
            *(_length(value, sign="+") for value in point.error),
            _length(point.distance if point.num_marks else None),
            str(point.num_marks),
            "" if point.mark_error_px is None else f"{point.mark_error_px:.2f}",
        ]
        for point in control.points
    ]
    sentences = ["An error is the point's place in the model less its surveyed one."]
    for kind, rms in (("control", control.control_rms), ("check", control.check_rms)):
        if rms is not None:
            sentences.append(f"The {kind} points' RMS error is {_length(rms)}{' m' if is_geodetic else ''}.")
    if control.adjusted:
        sentences.append("The control points also corrected the model's shape.")
    if control.undetermined:
        sentences.append(f"They leave undetermined: {', '.join(control.undetermined)}.")
    return table(["point", "role", *axes, "marks", "mark error (px)"], rows) + aside(" ".join(sentences))


def control_section(report: Report) -> str:
    if report.frame is None:
        return ""
    if report.control is None:
        return section("Coordinates", _frame(report.frame))
    return section("Control points", _frame(report.frame) + _points(report.control, report.frame.origin is not None))
