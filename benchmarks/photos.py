"""The time of each stage from photos, and its distance from a limit, as two Markdown tables.

python -m benchmarks.photos FOLDER_OR_VIDEO...     real captures
python -m benchmarks.photos --flight 100 1000      rendered flights of so many small photos

Run gasfm on some photos first, or the first row includes compiling.
"""

from __future__ import annotations

import argparse
import json
import math
import subprocess
import sys
import tempfile
import zlib  # noqa: F401  Before pycolmap, which must not be loaded ahead of it.
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pycolmap
from PIL import Image

from benchmarks.limits import Limit, cpu_seconds_of_children, measure_limits
from examples.render import GRASS, STONE, box, render
from gasfm_cli.training.generator import look_along

NAMED_STAGES = ("frames", "features", "pairs", "matching", "align", "colour")
STAGES = (*NAMED_STAGES, "the rest", "start-up")
HEADER = ("input", "views", "placed", *STAGES, "whole, s", "CPU, s", "all cores busy", "MB")
LIMITS_HEADER = ("stage", "CPU, s", "limit", "its CPU, s", "ratio")
FLIGHT_HEIGHT = 4.0
SHOT_SPACING = (0.9, 1.3)  # along a strip and between strips: overlaps of 80% and 60%


def render_flight(folder: Path, num_photos: int, zoom: int = 1) -> None:
    """Strips over a town. The names are shuffled and there is no GPS, so only likeness can find the pairs."""
    rng = np.random.default_rng(0)
    camera = pycolmap.Camera(model="SIMPLE_RADIAL", width=480, height=360, params=[430, 240, 180, -0.04])
    camera.rescale(zoom)
    per_strip = math.ceil(math.sqrt(num_photos))
    places = np.array([divmod(i, per_strip)[::-1] for i in range(num_photos)]) * SHOT_SPACING
    centres = np.column_stack([places, np.full(num_photos, FLIGHT_HEIGHT)]) + rng.normal(0, 0.1, (num_photos, 3))
    forward = rng.normal((0, 0.15, -1), 0.08, centres.shape)
    rotations = look_along(forward, np.array([0, 1.0, 0]), rng.normal(0, 0.05, num_photos))
    sites = rng.uniform(-2, places.max(axis=0) + 2, (num_photos, 2))
    houses = np.array([box(site, rng.uniform(0.15, 0.4, 2), (0, rng.uniform(0.2, 1)), STONE) for site in sites])
    ground = box((0, 0), (1000, 1000), (-1, 0.001), GRASS)
    for number, rotation, centre in zip(rng.permutation(num_photos), rotations, centres, strict=True):
        in_sight = houses[np.abs(sites - centre[:2]).max(axis=1) < FLIGHT_HEIGHT]
        pixels = render(np.vstack([ground, in_sight]), camera, rotation, centre)
        Image.fromarray(pixels).save(folder / f"{number:05d}.jpg", quality=90)


@dataclass(frozen=True)
class Run:
    cells: list[str]  # of its row
    cpu_seconds: dict[str, float]  # by stage
    limits: dict[str, Limit]  # none for a video


def by_stage(seconds: dict[str, float], total: float, whole: float) -> dict[str, float]:
    """`total` is that of all stages, and `whole` that of the process."""
    named = {stage: seconds.get(stage, 0.0) for stage in NAMED_STAGES}
    return named | {"the rest": total - sum(named.values()), "start-up": whole - total}


def run(name: str, source: Path) -> Run:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "gasfm_cli", "reconstruct", source, "--out", out]
        cpu_before = cpu_seconds_of_children()
        measured = subprocess.run(
            [sys.executable, Path(__file__).with_name("measure.py"), *command], capture_output=True
        )
        whole_cpu = cpu_seconds_of_children() - cpu_before
        if not Path(out, "report.json").exists():
            sys.exit(measured.stderr.decode())
        report = json.loads(Path(out, "report.json").read_bytes())
        limits = {} if "frames" in report["seconds"] else measure_limits(Path(out), source)
    whole, megabytes = map(float, measured.stdout.split())
    seconds = by_stage(report["seconds"], report["seconds"]["total"], whole)
    cells = [name, str(report["num_views"]), str(report["registered"])]
    cells += [f"{value:.1f}" for value in (*seconds.values(), whole, whole_cpu)]
    cells += [f"{report['cores']['all_busy_share']:.0%}", f"{megabytes:.0f}"]
    return Run(cells, by_stage(report["cpu_seconds"], sum(report["cpu_seconds"].values()), whole_cpu), limits)


def show(cells: list[str] | tuple[str, ...]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def show_header(cells: tuple[str, ...]) -> None:
    show(cells)
    show(["---"] * len(cells))


def show_limits(runs: list[Run]) -> None:
    """Summed over the runs."""
    print()
    show_header(LIMITS_HEADER)
    for stage, limit in runs[0].limits.items():
        spent = sum(own.cpu_seconds[stage] for own in runs)
        least = sum(own.limits[stage].cpu_seconds for own in runs)
        show([stage, f"{spent:.2f}", limit.description, f"{least:.2f}", f"{spent / least:.1f}"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("inputs", type=Path, nargs="*")
    parser.add_argument("--flight", type=int, nargs="+", default=[])
    arguments = parser.parse_args()
    show_header(HEADER)
    runs = []
    for source in arguments.inputs:
        runs.append(run(source.parent.name if source.name == "images" else source.name, source))
        show(runs[-1].cells)
    for num_photos in arguments.flight:
        with tempfile.TemporaryDirectory() as folder:
            render_flight(Path(folder), num_photos)
            runs.append(run("rendered flight", Path(folder)))
            show(runs[-1].cells)
    if of_photos := [own for own in runs if own.limits]:
        show_limits(of_photos)


if __name__ == "__main__":
    main()
