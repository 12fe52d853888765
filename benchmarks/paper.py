"""The table of docs/paper.md: the paper's recipe on its Euclidean scenes, beside the published figures.

python -m benchmarks.paper SCENES [--weights FILE] [--only NAME ...] [--fine-tune STEPS] [--seed N]

SCENES has a folder for each scene, with its tracks and `reference/`. As in the paper, no check judges the result.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gasfm_cli.evaluation.dataset import SceneScore, score_euclidean
from gasfm_cli.evaluation.model import Evaluation
from gasfm_cli.io.dataset import SceneEntry
from gasfm_cli.io.detect import read_tracks
from gasfm_cli.sfm.colmap.reconstruction import quiet_colmap
from gasfm_cli.sfm.options import Options
from gasfm_cli.strategies.predictors import load_predictor


class Published(NamedTuple):
    """Mean reprojection errors in pixels, after bundle adjustment."""

    gasfm: float
    colmap: float
    is_single_scene: bool  # the paper has only single-scene recovery for this scene


PUBLISHED = {
    "alcatraz-water-tower": Published(0.88, 0.55, is_single_scene=False),
    "drinking-fountain": Published(0.31, 0.31, is_single_scene=False),
    "door-lund": Published(9.94, 0.30, is_single_scene=True),
    "golden-statue": Published(0.27, 0.27, is_single_scene=True),
    "de-guerre": Published(0.34, 0.34, is_single_scene=True),
    "jonas-ahlstromer": Published(7.25, 0.22, is_single_scene=True),
    "sphinx": Published(0.39, 0.39, is_single_scene=True),
}
HEADER = ("scene", "inference", "+ BA", "published + BA", "published COLMAP")


def _errors(evaluation: Evaluation | None) -> tuple[float, float]:
    """In pixels and in degrees."""
    if evaluation is None or evaluation.reprojection_error_px is None or evaluation.rotation_error_deg is None:
        return np.nan, np.nan
    return evaluation.reprojection_error_px, evaluation.rotation_error_deg.mean


def _cell(pixels: float, degrees: float) -> str:
    return f"{pixels:.2f} px, {degrees:.2f}°"


def _row(score: SceneScore) -> str:
    cells = [score.scene, _cell(*_errors(score.inference)), score.error or _cell(*_errors(score.adjusted)), "", ""]
    if published := PUBLISHED.get(score.scene):
        mark = "\\*" if published.is_single_scene else ""
        cells[3:] = f"{published.gasfm:.2f} px{mark}", f"{published.colmap:.2f} px"
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenes", type=Path)
    parser.add_argument("--weights", type=Path)
    parser.add_argument("--only", nargs="+", default=list(PUBLISHED))
    parser.add_argument("--fine-tune", type=int)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    options = Options(args.weights, "paper", seed=args.seed, fine_tune=args.fine_tune)
    predictor = load_predictor(options)
    print(f"| {' | '.join(HEADER)} |\n{'|---' * len(HEADER)}|")
    scores = []
    for name in args.only:
        entry = SceneEntry(name, args.scenes / name)
        with quiet_colmap():
            scores.append(score_euclidean(entry, read_tracks(entry.path), options, predictor))
        print(_row(scores[-1]), flush=True)
    inference = np.mean([_errors(score.inference) for score in scores], axis=0)
    adjusted = np.mean([_errors(score.adjusted) for score in scores], axis=0)
    print(f"| mean | {_cell(*inference)} | {_cell(*adjusted)} | | |")


if __name__ == "__main__":
    main()
