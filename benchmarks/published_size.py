"""The published network, with random weights, on a whole scene: python benchmarks/published_size.py INPUT"""

from __future__ import annotations

import argparse
import resource
import statistics
import sys
import timeit
from pathlib import Path

import torch

from gasfm_cli import read_tracks
from gasfm_cli.geometry.unprojection import unproject
from gasfm_cli.network.config import NetworkConfig
from gasfm_cli.network.inference import TorchPredictor
from gasfm_cli.network.weights import build_network
from gasfm_cli.paper.recipe import whole_scene

ROUNDS = 5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input", type=Path)
    parser.add_argument("--gatv2conv", action="store_true", help="torch-geometric's attention, not the fused one")
    args = parser.parse_args()
    rays = whole_scene(unproject(read_tracks(args.input)))
    network = build_network(NetworkConfig(), fused=not args.gatv2conv).eval()
    predictor = TorchPredictor(network, torch.device("cpu"))
    times = timeit.repeat(lambda: predictor.predict([rays]), number=1, repeat=ROUNDS)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    print(
        f"{sum(p.numel() for p in network.parameters()):,} parameters, {rays.num_obs:,} observations: "
        f"first pass {times[0]:.2f} s, median of {ROUNDS} {statistics.median(times):.2f} s, peak {peak_mb:.0f} MB"
    )


if __name__ == "__main__":
    main()
