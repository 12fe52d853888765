"""The time of adding photos to a model, against that of solving them all, as a Markdown table.

python -m benchmarks.extend FOLDER...      real captures
python -m benchmarks.extend --flight 210   a rendered flight of so many photos

The photos that are added are spread evenly over the names, so that they touch as much of the model as they can.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.limits import cpu_seconds_of_children
from benchmarks.photos import render_flight, show, show_header
from gasfm_cli.evaluation.metrics import compare
from gasfm_cli.io.detect import read_reference

TIMES = ("work", "whole", "CPU")  # the report's total; with start-up; and the same as CPU time
HEADER = ("input", "old", "added", *(f"{name}, s" for name in TIMES), "AUC at 1° against one run")
FLIGHT_ZOOM = 2  # photos of 960 x 720 px


def run(source: Path, out: Path, *flags: object) -> tuple[int, np.ndarray]:
    """The number of views in the model, and the TIMES."""
    cpu_before, started = cpu_seconds_of_children(), time.perf_counter()
    command = [sys.executable, "-m", "gasfm_cli", "reconstruct", source, "--out", out, "--quiet", *flags]
    subprocess.run([str(word) for word in command], check=True)
    report = json.loads((out / "report.json").read_bytes())
    seconds = report["seconds"]["total"], time.perf_counter() - started, cpu_seconds_of_children() - cpu_before
    return report["registered"], np.array(seconds)


def row(name: str, source: Path, num_added: int, work: Path) -> list[str]:
    photos = sorted(path for path in source.absolute().iterdir() if path.is_file())
    added = ((np.arange(num_added) + 0.5) * len(photos) / num_added).astype(int)
    (work / "photos").mkdir()
    for photo in np.delete(np.array(photos), added):
        (work / "photos" / photo.name).symlink_to(photo)
    num_old, _ = run(work / "photos", work / "old")
    num_all, extending = run(source, work / "extended", "--extend", work / "old")
    _, solving = run(source, work / "whole")
    times = [f"{own:.1f} of {whole:.1f} ({own / whole:.0%})" for own, whole in zip(extending, solving, strict=True)]
    agreement = compare(read_reference(work / "extended"), read_reference(work / "whole")).auc(1)
    return [name, str(num_old), f"{num_all - num_old} of {num_added}", *times, f"{agreement:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("inputs", type=Path, nargs="*")
    parser.add_argument("--flight", type=int, nargs="+", default=[])
    parser.add_argument("--add", type=int, default=10, help="how many of the photos are added")
    arguments = parser.parse_args()
    show_header(HEADER)
    for source in arguments.inputs:
        with tempfile.TemporaryDirectory() as work:
            show(row(source.parent.name if source.name == "images" else source.name, source, arguments.add, Path(work)))
    for num_photos in arguments.flight:
        with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as work:
            render_flight(Path(folder), num_photos, FLIGHT_ZOOM)
            show(row("rendered flight", Path(folder), arguments.add, Path(work)))


if __name__ == "__main__":
    main()
