"""The time of each stage from photos, as a Markdown table.

python -m benchmarks.photos FOLDER_OR_VIDEO...     real captures
python -m benchmarks.photos --flight 100 1000      rendered flights of so many small photos
"""

from __future__ import annotations

import argparse
import json
import math
import resource
import subprocess
import sys
import tempfile
import zlib  # noqa: F401  Before pycolmap, which must not be loaded ahead of it.
from pathlib import Path

import numpy as np
import pycolmap
from PIL import Image

from examples.render import GRASS, STONE, box, render
from gasfm_cli.training.generator import look_along

FRONT_STAGES = ("frames", "features", "pairs", "matching")
HEADER = ("input", "views", "placed", *FRONT_STAGES, "the rest", "start-up", "whole, s", "CPU, s", "MB")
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


def cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def row(name: str, source: Path) -> list[str]:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "gasfm_cli", "reconstruct", source, "--out", out]
        cpu_before = cpu_seconds()
        measured = subprocess.run(
            [sys.executable, Path(__file__).with_name("measure.py"), *command], capture_output=True
        )
        if not Path(out, "report.json").exists():
            sys.exit(measured.stderr.decode())
        report = json.loads(Path(out, "report.json").read_bytes())
    whole, megabytes = map(float, measured.stdout.split())
    total = report["seconds"]["total"]
    front = [report["seconds"].get(stage, 0.0) for stage in FRONT_STAGES]
    seconds = [*front, total - sum(front), whole - total, whole, cpu_seconds() - cpu_before]
    counts = [report["num_views"], report["registered"]]
    return [name, *map(str, counts), *(f"{value:.1f}" for value in seconds), f"{megabytes:.0f}"]


def show(cells: list[str] | tuple[str, ...]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("inputs", type=Path, nargs="*")
    parser.add_argument("--flight", type=int, nargs="+", default=[])
    arguments = parser.parse_args()
    show(HEADER)
    show(["---"] * len(HEADER))
    for source in arguments.inputs:
        show(row(source.parent.name if source.name == "images" else source.name, source))
    for num_photos in arguments.flight:
        with tempfile.TemporaryDirectory() as folder:
            render_flight(Path(folder), num_photos)
            show(row("rendered flight", Path(folder)))


if __name__ == "__main__":
    main()
