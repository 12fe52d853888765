"""How often a wrong model passes as right: python benchmarks/faults.py [--inputs 360] [--seed N]

Each input is a generated scene, of any kind of motion, with one kind of fault. A model is right if its pose AUC at
5 degrees, among the views that it has, is 80 or more. The seed is a fresh one unless it is given.
"""

from __future__ import annotations

import argparse
import secrets
import sys
import tempfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from benchmarks.fault_kinds import FAULTS
from gasfm_cli import GasfmError, reconstruct
from gasfm_cli.geometry.alignment import pair_errors_deg
from gasfm_cli.io.detect import read_reference
from gasfm_cli.training.generator import SceneOptions, generate_scene

MIN_AUC = 80
OBS_PER_VIEW = 400
OUTCOMES = RIGHT, NEEDLESS, FLAGGED, REFUSED, SILENT = (
    "right",
    "right, but doubtful",
    "wrong and doubtful",
    "refused",
    "silently wrong",
)


@dataclass(frozen=True)
class Trial:
    fault: str
    outcome: str
    detail: str


def try_input(seed: int, number: int) -> Trial:
    rng, fault = np.random.default_rng([seed, number]), list(FAULTS)[number % len(FAULTS)]
    scene = generate_scene(rng, SceneOptions(obs_per_view=OBS_PER_VIEW))
    with tempfile.TemporaryDirectory() as folder:
        try:
            report = reconstruct(FAULTS[fault](scene, rng), folder)
        except GasfmError as error:
            return Trial(fault, REFUSED, f"{scene.kind}: {error}")
        model = read_reference(Path(folder))
    auc = 100 * np.clip(1 - pair_errors_deg(model.poses, scene.poses[model.image_ids - 1]) / 5, 0, 1).mean()
    outcomes = (RIGHT, NEEDLESS) if auc >= MIN_AUC else (SILENT, FLAGGED)
    doubts = [doubt.kind for doubt in report.doubts if not doubt.component]
    detail = f"{scene.kind}, {report.registered} of {report.num_views} views, AUC {auc:.0f} {' '.join(doubts)}"
    return Trial(fault, outcomes[report.status == "doubtful"], detail)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--inputs", type=int, default=24 * len(FAULTS))
    parser.add_argument("--seed", type=int, default=secrets.randbelow(10**6))
    args, trials = parser.parse_args(), []
    for number in range(args.inputs):
        trials.append(try_input(args.seed, number))
        if trials[-1].outcome != RIGHT:
            print(f"{number}: {trials[-1].fault}: {trials[-1].outcome}: {trials[-1].detail}", flush=True)
    print(f"\nSeed {args.seed}\n\n| fault | {' | '.join(OUTCOMES)} |\n{'|---' * (len(OUTCOMES) + 1)}|")
    for fault in (*FAULTS, "all"):
        counts = Counter(trial.outcome for trial in trials if fault in (trial.fault, "all"))
        print(f"| {fault} | {' | '.join(str(counts[outcome]) for outcome in OUTCOMES)} |")


if __name__ == "__main__":
    main()
