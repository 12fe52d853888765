"""How much the result depends on the seed: python benchmarks/seeds.py CAPTURES [--only NAME ...] [--seeds 3]

Each capture's database is solved once per seed. A status, a camera model or a lens that changes with the seed is a
fault, and the exit status is then 1. capture_score.py says what a capture is.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pycolmap

sys.path.insert(0, str(Path(__file__).parents[1]))

from benchmarks.capture_score import Capture, is_capture, read_capture, score
from gasfm_cli import GasfmError, reconstruct
from gasfm_cli.io.detect import read_reference

MAX_FOCAL_SPREAD = 0.01
MAX_CENTRE_SPREAD = 0.005  # of the image's longer side


@dataclass(frozen=True)
class SeedRun:
    status: str
    auc1: float | None
    cameras: dict[str, pycolmap.Camera]  # by the name of the image, since a zoom's cameras get new ids


@dataclass(frozen=True)
class Spread:
    """From the smallest value to the largest over the seeds. Of the lenses, that of the median view."""

    statuses: list[str]
    camera_models_differ: bool
    focal: float  # as a share of the focal length
    centre: float  # as a share of the image's longer side
    auc1: tuple[float, float] | None

    @property
    def is_stable(self) -> bool:
        is_same_lens = self.focal <= MAX_FOCAL_SPREAD and self.centre <= MAX_CENTRE_SPREAD
        return len(self.statuses) == 1 and not self.camera_models_differ and is_same_lens


def run_seed(capture: Capture, seed: int) -> SeedRun:
    with tempfile.TemporaryDirectory() as folder:
        try:
            report = reconstruct(capture.database, folder, seed=seed)
        except GasfmError:
            return SeedRun("refused", score(None, capture).auc1, {})
        model = pycolmap.Reconstruction(folder)
        images = map(model.image, model.reg_image_ids())
        cameras = {image.name: pycolmap.Camera(model.camera(image.camera_id).todict()) for image in images}
        return SeedRun(report.status, score(read_reference(Path(folder)), capture).auc1, cameras)


def spread_of(runs: Sequence[SeedRun]) -> Spread:
    names = set.intersection(*(set(run.cameras) for run in runs))
    per_view = [[run.cameras[name] for run in runs] for name in names]
    focal, centre = [], []
    for cameras in per_view:
        focal.append(np.ptp(np.log([camera.mean_focal_length() for camera in cameras])))
        centres = [(camera.principal_point_x, camera.principal_point_y) for camera in cameras]
        centre.append(np.linalg.norm(np.ptp(centres, axis=0)) / max(cameras[0].width, cameras[0].height))
    aucs = [run.auc1 for run in runs if run.auc1 is not None]
    return Spread(
        statuses=sorted({run.status for run in runs}),
        camera_models_differ=any(len({camera.model_name for camera in cameras}) > 1 for cameras in per_view),
        focal=float(np.median(focal or [0])),
        centre=float(np.median(centre or [0])),
        auc1=(min(aucs), max(aucs)) if aucs else None,
    )


def _line(name: str, spread: Spread) -> str:
    cells = (
        name,
        ", ".join(spread.statuses),
        "differs" if spread.camera_models_differ else "same",
        f"{spread.focal:.2%}",
        f"{spread.centre:.2%}",
        "{:.1f} to {:.1f}".format(*spread.auc1) if spread.auc1 else "",
        "yes" if spread.is_stable else "no",
    )
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("captures", type=Path, help="a folder of captures")
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--seeds", type=int, default=3, help="how many, from 0")
    args = parser.parse_args()
    folders = [args.captures / name for name in args.only or ()] or sorted(filter(is_capture, args.captures.glob("*")))
    if not folders or not all(map(is_capture, folders)) or args.seeds < 2:
        parser.error("give captures that have a database.db and a reference, and two seeds or more")
    print("| capture | status | camera model | focal length | principal point | AUC 1° | stable |\n" + "|---" * 7 + "|")
    num_stable = 0
    for capture in map(read_capture, folders):
        spread = spread_of([run_seed(capture, seed) for seed in range(args.seeds)])
        num_stable += spread.is_stable
        print(_line(capture.name, spread), flush=True)
    print(f"\n{num_stable} of {len(folders)} captures give the same answer at {args.seeds} seeds.")
    sys.exit(num_stable < len(folders))


if __name__ == "__main__":
    main()
