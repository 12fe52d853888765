"""Captures, and how a model of one is judged.

A capture is a folder with `database.db` and a reference: poses in `reference/`, or `positions.tsv`, which has a
header and then a name, x, y and z per line. It may also hold:

- `about.txt`, which starts with "measured" where the reference is exact enough to rank methods by their AUC.
- `slack.txt`, a factor on both tolerances, for a coarse reference.

A sensor's reference is good to a degree or two at best, so the main figures count gross errors only.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gasfm_cli import InputError
from gasfm_cli.evaluation.metrics import compare
from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.alignment import Similarity
from gasfm_cli.io.detect import read_reference
from gasfm_cli.io.trajectories.image_matching import match_images
from gasfm_cli.scene import Poses, Reference

MAX_TURN_DEG = 5.0  # well above the error of a sensor's reference, and well below that of a fold
MAX_SHIFT = 0.1  # the same, as a share of the reference cameras' RMS distance from their middle
SAMPLE_VIEWS = 3  # the fewest positions that fix a similarity
NUM_SAMPLES = 200  # where a third of the views agree, one sample is all theirs with a chance of 99.9%


@dataclass(frozen=True)
class Score:
    """The shares are of the reference's views. Those neither placed nor misplaced are not in the model."""

    placed: float
    misplaced: float
    auc1: float | None  # None against positions alone


@dataclass(frozen=True, eq=False)
class Capture:
    name: str
    database: Path
    reference: Reference
    has_rotations: bool
    measured: bool
    slack: float


def is_capture(folder: Path) -> bool:
    has_reference = (folder / "reference").is_dir() or (folder / "positions.tsv").is_file()
    return has_reference and (folder / "database.db").is_file()


def _read_positions(path: Path) -> Reference:
    rows = [line.split("\t") for line in path.read_text(encoding="utf-8").splitlines()[1:] if line.strip()]
    try:
        centres = np.array([row[1:] for row in rows], float).reshape(len(rows), 3)
    except ValueError as error:
        raise InputError(f"{path}: after the header, each line needs a name, x, y and z, between tabs.") from error
    poses = Poses(Poses.unknown(len(rows)).rotations, centres)
    return Reference(poses, np.arange(1, len(rows) + 1), tuple(row[0] for row in rows))


def read_capture(folder: Path) -> Capture:
    about, slack = folder / "about.txt", folder / "slack.txt"
    has_rotations = (folder / "reference").is_dir()
    return Capture(
        name=folder.resolve().name,
        database=folder / "database.db",
        reference=read_reference(folder / "reference") if has_rotations else _read_positions(folder / "positions.tsv"),
        has_rotations=has_rotations,
        measured=has_rotations and about.is_file() and about.read_bytes().startswith(b"measured"),
        slack=float(slack.read_text()) if slack.is_file() else 1.0,
    )


def _fit(poses: Poses, true: Poses, has_rotations: bool) -> Similarity:
    """By least squares, with the rotation from the orientations where the reference has them."""
    middle, true_middle = poses.centres.mean(axis=0), true.centres.mean(axis=0)
    source, target = poses.centres - middle, true.centres - true_middle
    if has_rotations:
        rotation = so3.nearest((true.rotations.transpose(0, 2, 1) @ poses.rotations).sum(axis=0))
    else:
        rotation = so3.nearest(target.T @ source)
    spread = (source**2).sum()
    scale = abs((source @ rotation.T * target).sum()) / spread if spread else 1.0  # positive, so that a mirror fails
    return Similarity(float(scale), rotation, true_middle - scale * rotation @ middle)


def _count_placed(poses: Poses, true: Poses, capture: Capture) -> int:
    """The most views that one similarity brings within the tolerances."""
    radius = np.linalg.norm(np.nanstd(capture.reference.poses.centres, axis=0))

    def agreeing(views: np.ndarray) -> np.ndarray:
        aligned = _fit(poses[views], true[views], capture.has_rotations).of_poses(poses)
        near = np.linalg.norm(aligned.centres - true.centres, axis=1) < capture.slack * MAX_SHIFT * radius
        if capture.has_rotations:
            turn_deg = np.degrees(so3.angle(aligned.rotations @ true.rotations.transpose(0, 2, 1)))
            near &= turn_deg < capture.slack * MAX_TURN_DEG
        return np.flatnonzero(near)

    num_views = len(true.centres)
    rng = np.random.default_rng(0)
    samples = [rng.choice(num_views, SAMPLE_VIEWS, replace=False) for _ in range(NUM_SAMPLES)]
    found = [agreeing(views) for views in (np.arange(num_views), *samples)]
    return max(len(agreeing(views) if len(views) >= SAMPLE_VIEWS else views) for views in found)


def score(model: Reference | None, capture: Capture) -> Score:
    """`model` is None where a method gave none."""
    nothing = Score(placed=0.0, misplaced=0.0, auc1=0.0 if capture.has_rotations else None)
    if model is None:
        return nothing
    true = capture.reference.poses
    found = match_images(capture.reference, model)[0]
    common = np.flatnonzero((found >= 0) & true.registered & model.poses.registered[found])
    if len(common) < SAMPLE_VIEWS:
        return nothing
    placed = _count_placed(model.poses[found[common]], true[common], capture)
    num_views = int(true.registered.sum())
    return Score(
        placed=placed / num_views,
        misplaced=(len(common) - placed) / num_views,
        auc1=compare(model, capture.reference).auc(1) if capture.has_rotations else None,
    )
