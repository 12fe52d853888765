"""Time and memory against the number of views: python benchmarks/scale.py 1000 10000 [--shapes loop grid] [--guessed]

The scenes differ in size alone: a flight over rough ground, round one loop or back and forth over a square, with
1,000 observations per view and 1% of outliers. Each is solved in a process of its own.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.alignment import pair_errors_deg
from gasfm_cli.io.detect import read_reference
from gasfm_cli.scene import Poses

SIZE, FOCAL_PX, NOISE_PX = np.array([1600, 1200]), 1200.0, 0.5
HEIGHT = 4.0  # the views are 1 apart along their way, and rows 1.5
TRACKS_PER_VIEW, TRACK_LENGTH, CANDIDATES = 200, 5, 8
OUTLIER_RATE = 0.01


def flight(shape: str, num_views: int, rng: np.random.Generator) -> Poses:
    if shape == "loop":
        angle = np.arange(num_views) * 2 * np.pi / num_views
        places = num_views / (2 * np.pi) * np.column_stack([np.cos(angle), np.sin(angle)])
    else:
        per_row = round((1.5 * num_views) ** 0.5)
        row, column = np.divmod(np.arange(num_views), per_row)
        places = np.column_stack([np.where(row % 2, per_row - 1 - column, column), 1.5 * row])
    centres = np.column_stack([places, np.full(num_views, -HEIGHT)]) + rng.normal(0, 0.1, (num_views, 3))
    return Poses(so3.exp(rng.normal(0, 0.06, (num_views, 3))), centres)


def write_scene(path: Path, poses: Poses, guessed: bool, rng: np.random.Generator) -> int:
    """Returns the number of observations."""
    num_tracks = TRACKS_PER_VIEW * len(poses.centres)
    points = np.repeat(poses.centres * (1, 1, 0), TRACKS_PER_VIEW, axis=0) + rng.uniform(-1, 1, (num_tracks, 3))
    view = KDTree(poses.centres[:, :2]).query(points[:, :2], CANDIDATES)[1].ravel()
    track = np.repeat(np.arange(num_tracks), CANDIDATES)
    local = np.einsum("kab,kb->ka", poses.rotations[view], points[track] - poses.centres[view])
    xy = FOCAL_PX * local[:, :2] / local[:, 2:] + SIZE / 2 + rng.normal(0, NOISE_PX, (len(view), 2))
    inside = np.flatnonzero(((xy > 0) & (xy < SIZE)).all(axis=1))
    keep = np.sort(rng.permutation(inside)[: TRACK_LENGTH * num_tracks])
    view, track, xy = view[keep], track[keep], xy[keep]
    wrong = rng.random(len(xy)) < OUTLIER_RATE
    xy[wrong] = rng.uniform(0, SIZE, (wrong.sum(), 2))
    known = {} if guessed else {"K": np.array([[FOCAL_PX, 0, SIZE[0] / 2], [0, FOCAL_PX, SIZE[1] / 2], [0, 0, 1]])}
    np.savez(path, view=view, track=track, xy=xy, image_size=SIZE, **known)
    return len(view)


def run(shape: str, num_views: int, guessed: bool, work: Path) -> list[str]:
    rng = np.random.default_rng(0)
    poses = flight(shape, num_views, rng)
    num_obs = write_scene(work / "tracks.npz", poses, guessed, rng)
    command = [sys.executable, "-m", "gasfm_cli", "reconstruct", work / "tracks.npz", "--out", work / "model"]
    measured = subprocess.run([sys.executable, Path(__file__).with_name("measure.py"), *command], capture_output=True)
    seconds, megabytes = map(float, measured.stdout.split())
    report, model = json.loads((work / "model/report.json").read_text()), read_reference(work / "model")
    auc = 100 * np.clip(1 - pair_errors_deg(model.poses, poses[model.image_ids - 1]) / 5, 0, 1).mean()
    print(report["seconds"], report["warnings"], file=sys.stderr)
    outcome = [f"{report['status']}, {report['registered']:,}", f"{auc:.1f}"]
    return [shape, f"{num_views:,}", f"{num_obs:,}", *outcome, f"{seconds:.1f}", f"{megabytes:,.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("views", type=int, nargs="+")
    parser.add_argument("--shapes", nargs="+", choices=("loop", "grid"), default=("loop", "grid"))
    parser.add_argument("--guessed", action="store_true", help="give no intrinsics")
    args = parser.parse_args()
    print("| shape | views | observations | result | AUC 5° | process, s | MB |\n" + "|---" * 7 + "|")
    for shape in args.shapes:
        for num_views in args.views:
            with tempfile.TemporaryDirectory() as work:
                print(f"| {' | '.join(run(shape, num_views, args.guessed, Path(work)))} |", flush=True)


if __name__ == "__main__":
    main()
