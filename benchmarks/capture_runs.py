"""The part of compare.py for captures: each method gets the raw database, and the results are Markdown tables."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import fmean, geometric_mean

from capture_score import Capture, score
from launch import METHODS, launch

from gasfm_cli.io.detect import read_reference

MIN_PLACED = 0.95  # of the views, for a solved capture: the share that gasfm's own `ok` asks for
MAX_MISPLACED = 0.02  # above it a model is wrong; a large reference may have a stray view of its own


@dataclass(frozen=True)
class CaptureRun:
    capture: str
    method: str
    measured: bool  # the reference
    placed: float
    misplaced: float
    auc1: float | None
    status: str | None  # gasfm's; COLMAP gives none
    work_s: float | None  # None where the method refused
    wall_s: float
    peak_mb: float

    @property
    def solved(self) -> bool:
        return self.placed >= MIN_PLACED

    @property
    def wrong(self) -> bool:
        return self.misplaced > MAX_MISPLACED

    @property
    def flagged(self) -> bool:
        return self.status == "doubtful"


Results = dict[str, dict[str, CaptureRun]]  # by capture, then by method


def run_method(capture: Capture, method: str) -> CaptureRun:
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "model"
        outcome = launch(method, capture.database, out, raw=True)
        found = score(read_reference(out) if outcome.has_model else None, capture)
    return CaptureRun(
        capture=capture.name,
        method=method,
        measured=capture.measured,
        placed=found.placed,
        misplaced=found.misplaced,
        auc1=found.auc1,
        status=outcome.status,
        work_s=outcome.seconds.get("total"),
        wall_s=outcome.wall_s,
        peak_mb=outcome.peak_mb,
    )


def _line(*cells: object) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def _header(*cells: str) -> str:
    return _line(*cells) + "\n" + "|---" * len(cells) + "|"


def _number(value: float | None, layout: str) -> str:
    return "" if value is None else format(value, layout)


def _run_line(run: CaptureRun) -> str:
    return _line(
        run.capture,
        "yes" if run.measured else "no",
        run.method,
        run.status or "",
        f"{run.placed:.0%}",
        f"{run.misplaced:.0%}",
        _number(run.auc1, ".1f"),
        _number(run.work_s, ".2f"),
        f"{run.wall_s:.2f}",
        f"{run.peak_mb:.0f}",
    )


def _method_line(method: str, runs: Sequence[CaptureRun]) -> str:
    aucs = [run.auc1 or 0.0 for run in runs if run.measured]
    return _line(
        method,
        f"{sum(run.solved for run in runs)} of {len(runs)}",
        sum(run.wrong and not run.flagged for run in runs),
        sum(run.flagged and not run.wrong for run in runs),
        f"{fmean(aucs):.1f}" if aucs else "",
        f"{sum(run.work_s or run.wall_s for run in runs):.1f}",
        f"{sum(run.wall_s for run in runs):.1f}",
        f"{max(run.peak_mb for run in runs):.0f}",
    )


def _speed_ups(results: Results) -> list[tuple[float, float]]:
    """Per capture that both solve, the faster mapper's work over gasfm's work, and over gasfm's whole process."""
    ratios = []
    for runs in results.values():
        solved_s = {method: run.work_s for method, run in runs.items() if run.solved and run.work_s}
        own_s = solved_s.pop("gasfm", None)
        if own_s and solved_s:
            rival_s = min(solved_s.values())
            ratios.append((rival_s / own_s, rival_s / runs["gasfm"].wall_s))
    return ratios


def summary(results: Results) -> str:
    num_measured = sum(any(run.measured for run in runs.values()) for runs in results.values())
    quality = ("solved", "wrong but unflagged", "false alarms", f"AUC 1°, {num_measured} measured")
    lines = [_header("method", *quality, "work, s", "process, s", "most memory, MB")]
    for method in METHODS:
        if all(method in runs for runs in results.values()):
            lines.append(_method_line(method, [runs[method] for runs in results.values()]))
    if ratios := _speed_ups(results):
        work, wall = map(geometric_mean, zip(*ratios, strict=True))
        lines += [
            "",
            _header("speed-up over the faster mapper", "captures that both solve", "work", "whole process"),
            _line("geometric mean", len(ratios), f"{work:.1f}", f"{wall:.1f}"),
        ]
    return "\n".join(lines)


def compare_captures(captures: Sequence[Capture], methods: Sequence[str], store: Path | None) -> None:
    """`store` keeps the runs, and supplies those of the methods not asked for."""
    results: Results = {}
    for record in json.loads(store.read_text()) if store and store.exists() else ():
        results.setdefault(record["capture"], {})[record["method"]] = CaptureRun(**record)
    if "gasfm" in methods:
        smallest = min(captures, key=lambda capture: capture.database.stat().st_size)
        run_method(smallest, "gasfm")  # compiles the kernels
    quality = ("status", "placed", "misplaced", "AUC 1°")
    print(_header("capture", "measured", "method", *quality, "work, s", "process, s", "MB"))
    for capture in captures:
        for method in methods:
            run = results.setdefault(capture.name, {})[method] = run_method(capture, method)
            print(_run_line(run), flush=True)
        if store:
            store.write_text(json.dumps([asdict(run) for runs in results.values() for run in runs.values()]))
    print("\n" + summary({capture.name: results[capture.name] for capture in captures}))
