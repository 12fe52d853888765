"""What the network contributes: python benchmarks/network_share.py SCENES [--weights FILE]

A window is a view and its 7 most covisible neighbours. It is right if its mean rotation error is
under 1 degree. Two starts without a network are the baselines: all rotations the same, and the
panorama fit that the network's input is built on.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gasfm_cli import ReconstructionError, read_tracks
from gasfm_cli.evaluation.metrics import compare
from gasfm_cli.formats.dataset import list_scenes
from gasfm_cli.formats.matching import match_images
from gasfm_cli.geometry.covisibility import WINDOW_VIEWS, neighbours
from gasfm_cli.geometry.lenses import unproject
from gasfm_cli.geometry.rotations import errors_deg
from gasfm_cli.geometry.solver import Solver
from gasfm_cli.network.config import NetworkConfig
from gasfm_cli.network.features import Features
from gasfm_cli.network.predictor import Predictor
from gasfm_cli.reconstruction.adjustment.colmap import quiet_colmap
from gasfm_cli.reconstruction.methods import solve_euclidean
from gasfm_cli.reconstruction.options import Options
from gasfm_cli.reconstruction.stages import Stages
from gasfm_cli.reconstruction.windows.plan import MIN_SHARED, cut_window
from gasfm_cli.reconstruction.windows.predict import load_predictor
from gasfm_cli.reconstruction.windows.settle import positions_for, settle
from gasfm_cli.scene import Reference, Tracks

WINDOWS_PER_SCENE = 40


class NoNetwork(Predictor):
    """Rotations from the input's frame, and positions from the object-space solver."""

    parallel = True

    def __init__(self, panorama: bool) -> None:
        self.config = NetworkConfig(aligned=panorama)

    def forward(self, scenes: Sequence[Features]) -> tuple[np.ndarray, np.ndarray]:
        starts = [positions_for(Solver(scene.rays), scene.turns) for scene in scenes]
        return np.concatenate([s.cameras for s in starts]), np.concatenate([s.points[:, :3] for s in starts])


def window_figures(tracks: Tracks, reference: Reference, predictor: Predictor) -> np.ndarray:
    """The mean error of the predictions, and the percentages that settle right alone and with the twin."""
    rays, true = unproject(tracks), reference.poses.rotations[match_images(tracks, reference)[0]]
    near = neighbours(rays, WINDOW_VIEWS - 1)
    centres = np.flatnonzero(near.shared[:, -1] >= MIN_SHARED)
    centres = centres[:: len(centres) // WINDOWS_PER_SCENE + 1].tolist()
    windows, rows = [cut_window(rays, np.sort([i, *near.views[i]]), i) for i in centres], []
    for window, start in zip(windows, predictor.predict([window.core for window in windows]), strict=True):
        found = [start.cameras[:, :, :3], *(settle(window, start, 4.0, twin).poses.rotations for twin in (False, True))]
        error, alone, with_twin = (errors_deg(rotations, true[window.views]).mean() for rotations in found)
        rows.append((error, 100 * (alone < 1), 100 * (with_twin < 1)))
    return np.mean(rows, axis=0) if rows else np.full(3, np.nan)


def scene_figures(tracks: Tracks, reference: Reference, predictor: Predictor) -> tuple[bool, bool, float]:
    """Whether the scene is solved; whether from its first windows, with no two-view geometry; and the seconds."""
    stages, started = Stages(), time.perf_counter()
    try:
        with quiet_colmap():
            parts, report = solve_euclidean(tracks, Options(), predictor, stages)
    except ReconstructionError:
        return False, False, time.perf_counter() - started
    seconds, main = time.perf_counter() - started, parts[0]
    auc = compare(Reference(main.poses, main.tracks.image_ids, main.tracks.names), reference).auc(5)
    solved = report.status == "ok" and auc >= 80
    return solved, solved and "two-view" not in stages.seconds, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", type=Path)
    parser.add_argument("--weights", type=Path)
    parser.add_argument("--windows-only", action="store_true", help="skip the whole reconstructions and the baselines")
    args = parser.parse_args()
    starts = {"network": load_predictor(Options(args.weights))}
    if not args.windows_only:
        starts |= {"panorama": NoNetwork(panorama=True), "same rotations": NoNetwork(panorama=False)}
    results: dict[str, list[list[float]]] = {name: [] for name in starts}
    for entry in list_scenes(args.scenes):
        if (reference := entry.reference()) is None:
            continue
        tracks = read_tracks(entry.path)
        for name, predictor in starts.items():
            row = [*window_figures(tracks, reference, predictor)]
            row += (np.nan,) * 3 if args.windows_only else scene_figures(tracks, reference, predictor)
            results[name].append(row)
            print(f"{entry.name:24} {name:15}", *(f"{value:7.2f}" for value in row), flush=True)
    print("\n| start | error per window | right alone | right with the twin | solved | at the first try | seconds |")
    print("|---" * 7 + "|")
    for name, rows in results.items():
        (error, alone, twin), (solved, first, seconds) = np.nanmean(np.array(rows)[:, :3], 0), np.sum(rows, 0)[3:]
        print(f"| {name} | {error:.1f}° | {alone:.0f}% | {twin:.0f}% | {solved:.0f} | {first:.0f} | {seconds:.1f} |")


if __name__ == "__main__":
    main()
