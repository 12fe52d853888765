"""What `gasfm reconstruct` prints of its result."""

from __future__ import annotations

from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING

from gasfm_cli.cli.console import show

if TYPE_CHECKING:
    from gasfm_cli.strategies.report import Report


NAMED_VIEWS = 6


def _lead_with_doubts(report: Report) -> None:
    names = {view.image_id: view.name for view in report.views}
    for doubt in (doubt for doubt in report.doubts if doubt.component == 0):
        views, more = [names[image_id] for image_id in doubt.image_ids], len(doubt.image_ids) - NAMED_VIEWS
        listed = ", ".join(views[:NAMED_VIEWS]) + (f" and {more} more" if more > 0 else "")
        show(f"Doubtful: {doubt.cause}", "bold red")
        show(f"  Views: {'all' if len(views) == report.registered else listed}.")
        show(f"  Remedy: {doubt.remedy}")


def summarize(report: Report, out: Path) -> None:
    _lead_with_doubts(report)
    for note in report.notes:
        show(f"Note: {note}", "dim")
    if estimated := [camera for camera in report.cameras if camera.estimated]:
        focal, start = median(c.focal_px for c in estimated), median(c.input_focal_px for c in estimated)
        which = f"the median of {len(estimated)} cameras; " if len(estimated) > 1 else ""
        show(f"Estimated the focal length: {focal:.1f} px ({which}started from {start:.1f}).")
    for reason, count in report.reasons().most_common(5):
        show(f"Left out {count} {'view' if count == 1 else 'views'}: {reason}", "yellow")
    told = [own.message for own in report.findings if own.severity == "doubt" and own.component == 0]
    for warning in report.warnings:
        if warning not in told:
            show(f"Warning: {warning}", "yellow")
    show(
        f"{report.status}: {report.registered} of {report.num_views} views, {report.num_points:,} points, "
        f"{report.mean_error_px:.2f} px mean error, {report.seconds['total']:.1f} s. Written to {out}",
        {"ok": "bold green", "partial": "bold yellow", "doubtful": "bold red"}[report.status],
    )
