"""What the page says of a run's status, its doubts and the views that it left out."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from html import escape

from gasfm_cli.evaluation.markup import FULL, bullets, counted, name_list, section
from gasfm_cli.scene import Severity
from gasfm_cli.strategies.report import Doubt, Report

_MEANINGS = {
    "ok": "",
    "partial": "The model covers only part of the input.",
    "doubtful": "The model is written, but there is evidence that it is wrong.",
}


def _doubt(doubt: Doubt, names: Mapping[int, str]) -> str:
    """`names` are by image id."""
    entries = {"Cause": escape(doubt.cause)}
    if doubt.component:
        entries["Model"] = f"components/{doubt.component}, not the main model"
    if doubt.image_ids:
        entries[counted(len(doubt.image_ids), "view")] = name_list([names[i] for i in doubt.image_ids])
    if doubt.links:
        entries[counted(len(doubt.links), "link")] = name_list([f"{names[a]} ↔ {names[b]}" for a, b in doubt.links])
    entries["Remedy"] = escape(doubt.remedy)
    return "<dl>" + "".join(f"<dt>{label}</dt><dd>{html}</dd>" for label, html in entries.items()) + "</dl>"


def verdict_section(report: Report) -> str:
    names = {view.image_id: view.name for view in report.views}
    figures = (
        f"{report.registered:,} of {report.num_views:,} views, {report.num_points:,} points, "
        f"{report.mean_error_px:.2f} px mean error."
    )
    num_left_out = report.reasons().total()
    link = f' <a href="#left-out">{counted(num_left_out, "view")} left out</a>.' if num_left_out else ""
    doubts = "".join(_doubt(doubt, names) for doubt in sorted(report.doubts, key=lambda doubt: doubt.component))
    warnings = bullets([f"Warning: {own.message}" for own in report.findings if own.severity == Severity.WARNING])
    return (
        f'<section class="{FULL} verdict {report.status}"><h2>Status: {report.status}</h2>'
        f"<p>{_MEANINGS[report.status]} {figures}{link}</p>{doubts}{warnings}</section>"
    )


def left_out_section(report: Report) -> str:
    """Grouped by reason, the commonest first. Empty if every view is in the main model."""
    names: dict[str, list[str]] = defaultdict(list)
    for view in report.views:
        if view.reason:
            names[view.reason].append(view.name)
    groups = "".join(
        f"<dl><dt>Reason</dt><dd>{escape(reason)}</dd>"
        f"<dt>{counted(count, 'view')}</dt><dd>{name_list(names[reason])}</dd></dl>"
        for reason, count in report.reasons().most_common()
    )
    return section("Views left out", f'<div id="left-out">{groups}</div>') if groups else ""
