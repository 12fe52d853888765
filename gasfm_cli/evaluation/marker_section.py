"""The part of a run's page that says how well the printed markers agree."""

from __future__ import annotations

from gasfm_cli.evaluation.markup import MAX_OPEN_ROWS, aside, counted, folded, section, table
from gasfm_cli.strategies.report import Report

HEADER = ("marker", "role", "views", "side (mm)", "against the stated side (%)")


def marker_section(report: Report) -> str:
    markers = report.markers
    if markers is None:
        return ""
    rows = [
        [
            str(marker.id),
            "used" if marker.used else "left out",
            str(marker.num_views),
            f"{1000 * marker.side_m:.2f}",
            f"{100 * (marker.side_m / markers.side_m - 1):+.2f}",
        ]
        for marker in markers.measured
    ]
    html = table(HEADER, rows)
    role = "They gave the scale." if report.scale_from == "markers" else "They only check the scale."
    summary = aside(
        f"{markers.num_used} of {counted(len(rows), 'marker')} of {markers.dictionary} agree in size, to "
        f"{markers.spread:.2%}. Their stated side is {1000 * markers.side_m:g} mm. {role}"
    )
    is_long = len(rows) > MAX_OPEN_ROWS
    return section("Markers", summary + (folded(f"All {counted(len(rows), 'marker')}", html) if is_long else html))
