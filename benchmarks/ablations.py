"""The paper's comparisons at one short budget: python benchmarks/ablations.py DATA [--steps N]

DATA has the subfolders train/ and val/. Every run gets the same steps, samples and seed.
"""

from __future__ import annotations

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from gasfm_cli.network.config import NetworkConfig
from gasfm_cli.network.weights import build_network, load_weights
from gasfm_cli.training.config import TrainConfig, with_network
from gasfm_cli.training.dataset import Dataset
from gasfm_cli.training.distributed import Team
from gasfm_cli.training.loop import run_training
from gasfm_cli.training.objective import Objective
from gasfm_cli.training.samples import cut_sample
from gasfm_cli.training.state import RunState

NETWORK = NetworkConfig(num_layers=4, obs_width=32, view_width=128, point_width=64, global_width=128)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--steps", type=int, default=1500)
    args = parser.parse_args()
    base = TrainConfig(
        NETWORK, args.steps, learning_rate=1e-3, warmup_steps=50, schedule="linear", max_tracks=150, validate_every=250
    )
    plain = replace(base, roll_deg=0.0, tilt_deg=0.0)
    runs = {
        "GASFM": plain,
        "GASFM, augmentation": base,
        "GASFM, augmentation, outliers": replace(base, outlier_rate=0.1),
        "DPESFM": with_network(plain, "dpesfm", False),
        "DPESFM, augmentation": with_network(base, "dpesfm", False),
    }
    (scenes, held_out), cpu = Dataset.read(args.data).split(base), torch.device("cpu")
    tests = [
        [
            cut_sample(np.random.default_rng([9, i]), held_out[i % len(held_out)], replace(plain, outlier_rate=rate))
            for i in range(70)
        ]
        for rate in (0.0, 0.1)
    ]
    print("| run | parameters | px | px with 10% outliers |\n|---|---|---|---|")
    for name, config in runs.items():
        torch.manual_seed(0)
        with tempfile.TemporaryDirectory() as run:
            run_training(
                build_network(config.network),
                RunState(config),
                scenes,
                held_out,
                Path(run),
                Team(0, 1, cpu),
                lambda *_: None,
            )
            best = load_weights(Path(run) / "best.safetensors")
        clean, corrupted = map(Objective(best, config, cpu).validation_error, tests)
        print(f"| {name} | {sum(p.numel() for p in best.parameters()):,} | {clean:.0f} | {corrupted:.0f} |", flush=True)


if __name__ == "__main__":
    main()
