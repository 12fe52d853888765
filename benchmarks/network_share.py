"""What the network contributes, on scenes, captures or cases.

python -m benchmarks.network_share FOLDER [--outliers RATE] [--weights FILE ...] [--windows]

The shipped weights run beside any others, and beside two starts without a network: all rotations the same, and the
panorama fit that the network's input is built on. `--windows` judges single windows, and not whole runs.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.stats import gmean

from benchmarks.capture_score import score
from benchmarks.share_inputs import Input, read_inputs
from benchmarks.share_windows import try_windows, window_figures
from gasfm_cli import ReconstructionError
from gasfm_cli.evaluation.metrics import compare
from gasfm_cli.network.config import NetworkConfig
from gasfm_cli.network.features import Features
from gasfm_cli.network.predictor import Outputs, Predictor
from gasfm_cli.network.torch_free import TorchFreePredictor
from gasfm_cli.network.weights_header import read_config
from gasfm_cli.optim.ray_solver import Solver
from gasfm_cli.runtime.stages import Stages
from gasfm_cli.scene import Reference
from gasfm_cli.sfm.colmap.reconstruction import quiet_colmap
from gasfm_cli.sfm.initialize.windows.solve import positions_for
from gasfm_cli.sfm.options import Options
from gasfm_cli.strategies.predictors import shipped_predictor
from gasfm_cli.strategies.solve import solve_euclidean


class NoNetwork(Predictor):
    """Rotations from the input's frame, and positions from the object-space solver."""

    parallel = True

    def __init__(self, panorama: bool) -> None:
        self.config = NetworkConfig(aligned=panorama)

    def forward(self, scenes: Sequence[Features]) -> Outputs:
        starts = [positions_for(Solver(scene.rays), scene.panorama_rotations) for scene in scenes]
        return Outputs(np.concatenate([s.cameras for s in starts]), np.concatenate([s.points[:, :3] for s in starts]))


@dataclass(frozen=True)
class RunTrial:
    solved: bool
    at_the_first_try: bool  # with no two-view geometry and no further start
    seconds: float


def try_run(given: Input, predictor: Predictor) -> RunTrial:
    stages, started = Stages(), time.perf_counter()
    try:
        with quiet_colmap():
            main = solve_euclidean(given.tracks, Options(), predictor, stages)[0][0]
    except ReconstructionError:
        return RunTrial(False, False, time.perf_counter() - started)
    seconds, model = time.perf_counter() - started, Reference(main.poses, main.tracks.image_ids, main.tracks.names)
    result = score(model, given.capture)
    solved = result.placed >= 0.95 and result.misplaced <= 0.02
    if given.capture.database.name != "database.db":  # no capture: its reference is exact enough to ask for more
        solved = solved and compare(model, given.capture.reference).auc(5) >= 80
    return RunTrial(solved, solved and "two-view" not in stages.seconds, seconds)


def run_figures(trials: list[RunTrial]) -> dict[str, float]:
    return {
        "inputs": len(trials),
        "solved": sum(trial.solved for trial in trials),
        "at the first try": sum(trial.at_the_first_try for trial in trials),
        "seconds": sum(trial.seconds for trial in trials),
        "geometric mean, s": gmean([trial.seconds for trial in trials]),
    }


def _cells(figures: dict[str, float]) -> str:
    return " | ".join(f"{value:.0f}" if value >= 100 else f"{value:.3g}" for value in figures.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", default=[], metavar="NAME")
    parser.add_argument("--outliers", type=float, default=0.0, metavar="RATE")
    parser.add_argument("--weights", type=Path, nargs="+", default=[], help="of the shipped architecture")
    parser.add_argument("--windows", action="store_true", help="of captures, only those with a measured reference")
    parser.add_argument("--starts", nargs="+", metavar="NAME", help="only these rows")
    args = parser.parse_args()
    starts = {"shipped": shipped_predictor()}
    starts |= {path.stem: TorchFreePredictor(path, read_config(path)) for path in args.weights}
    starts |= {"panorama": NoNetwork(panorama=True), "same-rotations": NoNetwork(panorama=False)}
    figures = window_figures if args.windows else run_figures
    trials: dict[str, list] = {name: [] for name in args.starts or starts}
    for number, given in enumerate(read_inputs(args.folder, args.only, args.outliers)):
        if args.windows and not given.capture.measured and not all(c.known for c in given.tracks.cameras):
            continue
        for name in trials:
            if number == 0 and not args.windows:
                try_run(given, starts[name])  # loads the kernels
            if new := list(try_windows(given, starts[name])) if args.windows else [try_run(given, starts[name])]:
                trials[name] += new
                print(f"{given.capture.name:24} {name:15} {_cells(figures(new))}", flush=True)
    rows = {name: figures(own) for name, own in trials.items() if own}
    if not rows:
        parser.error("no input has reference poses")
    columns = ["start", *next(iter(rows.values()))]
    print(f"\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    for name, row in rows.items():
        print(f"| {name} | {_cells(row)} |")


if __name__ == "__main__":
    main()
