"""Run gasfm or one of COLMAP's mappers as a process of its own, and collect its readings."""

from __future__ import annotations

import json
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

METHODS = ("gasfm", "global", "incremental")
HERE = Path(__file__).parent


@dataclass(frozen=True)
class Outcome:
    wall_s: float
    peak_mb: float
    seconds: dict[str, float] = field(default_factory=dict)  # per stage, and the total
    status: str | None = None
    has_model: bool = False


def launch(method: str, source: Path, out: Path, raw: bool = False) -> Outcome:
    """With `raw`, `source` is a database that COLMAP takes as it is, not as tracks."""
    command: list[str | Path]
    if method == "gasfm":
        command = ["-m", "gasfm_cli", "reconstruct", source, "--out", out]
    else:
        command = [HERE / "colmap_mapper.py", source, out, method, *(["--raw"] if raw else [])]
    done = subprocess.run([sys.executable, HERE / "measure.py", sys.executable, *command], capture_output=True)
    wall_s, peak_mb = map(float, done.stdout.split())
    if not (out / "report.json").exists():
        print(done.stderr.decode(errors="replace")[-500:], file=sys.stderr)
        return Outcome(wall_s, peak_mb)
    report = json.loads((out / "report.json").read_text(encoding="utf-8"))
    return Outcome(wall_s, peak_mb, report["seconds"], report.get("status"), (out / "images.bin").exists())
