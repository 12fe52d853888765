"""What each part of the recurrent network's method gives: one start on each real scene, with one part taken away.

python -m benchmarks.single_start SCENES [--weights FILE ...] [--variants NAME ...] [--starts COUNT]

Errors are mean rotation errors against the default strategy's first poses, since a reference may lack views.
"""

from __future__ import annotations

import argparse
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.track_statistics import real_scenes
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.rotations import errors_deg
from gasfm_cli.network.recurrent.estimate import Estimate
from gasfm_cli.network.recurrent.passes import run_passes
from gasfm_cli.network.recurrent.schedule import Schedule, plan_passes
from gasfm_cli.network.recurrent.solve import PACE
from gasfm_cli.network.weights import Network, load_weights
from gasfm_cli.network.weights_header import shipped_weights

MAX_VIEWS = 200
SOLVED_DEG = 5.0


class NeverMirrored(Estimate):
    def reverse_depth(self) -> None:
        """Ignores the reversal head."""


def all_at_once(schedule: Schedule) -> Schedule:
    return replace(schedule, view_entry=0 * schedule.view_entry, track_entry=0 * schedule.track_entry)


class Variant(NamedTuple):
    estimate: type[Estimate] = Estimate
    reschedule: Callable[[Schedule], Schedule] = lambda schedule: schedule


VARIANTS = {
    "included": Variant(),
    "never-mirrored": Variant(estimate=NeverMirrored),
    "all-views": Variant(reschedule=all_at_once),
    "one-pass": Variant(reschedule=lambda schedule: replace(all_at_once(schedule), num_passes=1)),
}


def rotations_from(network: Network, rays: Rays, first_view: int, variant: Variant) -> np.ndarray:
    estimate = variant.estimate.start(rays, variant.reschedule(plan_passes(rays, first_view, PACE)), network.config)
    run_passes(network, [estimate], torch.device("cpu"))
    return estimate.rotations


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenes", type=Path)
    parser.add_argument("--weights", type=Path, nargs="+", default=[shipped_weights(whole_scenes=True)])
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    parser.add_argument("--starts", type=int, default=1, help="how many starts on each scene, each scored alone")
    args = parser.parse_args()
    networks = {path: load_weights(path).eval() for path in args.weights}
    errors: dict[tuple[Path, str], list[float]] = defaultdict(list)
    for rays, poses in real_scenes(args.scenes, 0, MAX_VIEWS):
        posed = poses.registered
        for first_view in np.random.default_rng(0).permutation(np.unique(rays.view))[: args.starts].tolist():
            for path, network in networks.items():
                for name in args.variants:
                    rotations = rotations_from(network, rays, first_view, VARIANTS[name])
                    errors[path, name].append(errors_deg(rotations[posed], poses.rotations[posed]).mean())
    print(f"| weights | variant | mean rotation error | median | starts under {SOLVED_DEG:g}° |\n{'|---' * 5}|")
    for (path, name), own in errors.items():
        solved = f"{sum(error < SOLVED_DEG for error in own)} of {len(own)}"
        print(f"| {path.stem} | {name} | {np.mean(own):.2f}° | {np.median(own):.2f}° | {solved} |")


if __name__ == "__main__":
    main()
