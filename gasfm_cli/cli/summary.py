"""What `gasfm reconstruct` prints of its result. Each finding ends with its code, to look up in docs/findings.md."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING

from gasfm_cli.cli.console import show

if TYPE_CHECKING:
    from gasfm_cli.strategies.report import FindingRecord, Report

MAX_NAMED_VIEWS = 6
MAX_REASONS = 5  # for which views were left out
STATUS_STYLES = {"ok": "bold green", "partial": "bold yellow", "doubtful": "bold red"}


def _count_views(count: int) -> str:
    return f"{count:,} {'view' if count == 1 else 'views'}"


def _is_main_doubt(finding: FindingRecord) -> bool:
    return finding.severity == "doubt" and finding.component == 0


def _show_each(label: str, findings: Iterable[FindingRecord], style: str) -> None:
    for finding in findings:
        show(f"{label}: {finding.message} [{finding.code}]", style)


def _show_doubts(report: Report) -> None:
    """`report.doubts` has the findings that are doubts, in the same order, with cause and remedy apart."""
    findings = [finding for finding in report.findings if finding.severity == "doubt"]
    for finding, doubt in zip(findings, report.doubts, strict=True):
        if _is_main_doubt(finding):
            is_about_all = len(finding.views) in (0, report.registered)
            show(f"Doubtful: {doubt.cause} [{finding.code}]", "bold red")
            show(f"  Views: {'all' if is_about_all else report.list_names(finding.views, MAX_NAMED_VIEWS)}.")
            show(f"  Remedy: {doubt.remedy}")


def _show_focal_length(report: Report) -> None:
    estimated = [camera for camera in report.cameras if camera.estimated]
    if estimated:
        focal_px = median(camera.focal_px for camera in estimated)
        start_px = median(camera.input_focal_px for camera in estimated)
        which = f"the median of {len(estimated)} cameras; " if len(estimated) > 1 else ""
        show(f"Estimated the focal length: {focal_px:.1f} px ({which}started from {start_px:.1f}).")


def _show_control(report: Report) -> None:
    if report.control and report.frame:
        unit = " m" if report.frame.origin else ""
        for kind, rms in (("control", report.control.control_rms), ("check", report.control.check_rms)):
            if rms is not None:
                show(f"The {kind} points' RMS error is {rms:.3g}{unit}.")


def _show_left_out(report: Report) -> None:
    views_by_reason: dict[tuple[str, str], list[int]] = defaultdict(list)
    for finding in report.findings:
        if finding.severity == "left-out":
            views_by_reason[finding.code, finding.message] += finding.views
    commonest = sorted(views_by_reason.items(), key=lambda item: -len(item[1]))
    for (code, message), views in commonest[:MAX_REASONS]:
        names = report.list_names(views, MAX_NAMED_VIEWS)
        show(f"Left out {_count_views(len(views))} ({names}): {message} [{code}]", "yellow")
    if others := sum(len(views) for _, views in commonest[MAX_REASONS:]):
        show(f"Left out {_count_views(others)} for other reasons, which the log lists.", "yellow")


def summarize(report: Report, out: Path) -> None:
    notes = [finding for finding in report.findings if finding.severity == "note"]
    warnings = [own for own in report.findings if own.severity in ("warning", "doubt") and not _is_main_doubt(own)]
    _show_doubts(report)
    _show_each("Note", notes, "dim")
    _show_focal_length(report)
    _show_control(report)
    _show_left_out(report)
    _show_each("Warning", warnings, "yellow")
    show(
        f"{report.status}: {report.registered} of {report.num_views} views, {report.num_points:,} points, "
        f"{report.mean_error_px:.2f} px mean error, {report.seconds['total']:.1f} s. Written to {out}",
        STATUS_STYLES[report.status],
    )
