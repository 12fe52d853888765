"""`export --format tum`: the cameras' path, in the format of the TUM RGB-D benchmark. It needs no photos."""

from __future__ import annotations

import json
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath

import numpy as np
from scipy.spatial.transform import Rotation

from gasfm_cli.errors import InputError
from gasfm_cli.export.findings import TIMES_FROM_NAMES, TIMES_UNKNOWN
from gasfm_cli.export.job import find_images_file, write_report
from gasfm_cli.export.names import flat_names
from gasfm_cli.export.result import ExportResult
from gasfm_cli.frontend.images.files import natural_order
from gasfm_cli.io.colmap.model import read_model_reference
from gasfm_cli.io.detect import reading
from gasfm_cli.io.output.destination import EXPORT_FORMAT, REPORT, REPORT_FORMAT, Destination
from gasfm_cli.io.output.folder import staged
from gasfm_cli.io.trajectories.time_matching import MIN_CLOCK, UNITS, numbers_in
from gasfm_cli.scene import Finding, Poses
from gasfm_cli.strategies.report import FindingRecord

HEADER = "# timestamp tx ty tz qx qy qz qw"


def _recorded_times(model: Path) -> dict[str, float]:
    """By name, from the report of the run that wrote the model in this folder."""
    run = model.parent.parent if model.parent.name == "components" else model
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
        report = json.loads((run / REPORT).read_bytes())
        if report["format"] == REPORT_FORMAT:
            times_s = {view["name"]: view.get("time_s") for view in report["views"]}
            return {name: time for name, time in times_s.items() if isinstance(time, float) and math.isfinite(time)}
    return {}


def _times(names: Sequence[str], recorded: Mapping[str, float], file: str) -> tuple[np.ndarray, list[Finding]]:
    """A clip's own times; else clock times in the names; else the names' numbers, or their order."""
    if all(name in recorded for name in names):
        return np.array([recorded[name] for name in names]), []
    numbers = numbers_in(names)
    if numbers is None:
        return np.arange(len(names), dtype=float), [TIMES_UNKNOWN(file=file, stand_in="place in the order of names")]
    if numbers.min() < MIN_CLOCK and (numbers == numbers.round()).all():
        return numbers, [TIMES_UNKNOWN(file=file, stand_in="number")]
    unit = next((unit for unit in UNITS if numbers.max() * unit < 100 * MIN_CLOCK), 1.0)
    return numbers * unit, [TIMES_FROM_NAMES(file=file)]


def _write_tum(path: Path, times_s: np.ndarray, poses: Poses) -> None:
    world_from_cam = Rotation.from_matrix(poses.rotations).inv()
    rows = np.column_stack([times_s, poses.centres, world_from_cam.as_quat()])[np.argsort(times_s, kind="stable")]
    np.savetxt(path, rows, fmt=["%.6f", *["%.9f"] * 7], header=HEADER, comments="")


def _by_file(names: Sequence[str]) -> dict[str, list[int]]:
    """The indices of the images of each folder, since each clip or camera has a path and a clock of its own."""
    by_folder = defaultdict(list)
    for i in sorted(range(len(names)), key=lambda i: natural_order(names[i])):
        by_folder[PurePosixPath(names[i]).parent].append(i)
    if len(by_folder) == 1:
        return {"trajectory.txt": next(iter(by_folder.values()))}
    wanted = {f"{'/'.join(('trajectory', *folder.parts))}.png": own for folder, own in by_folder.items()}
    flat = flat_names(list(wanted))  # as if they were images, to get names that are safe and distinct
    return {f"{PurePosixPath(flat[name]).stem}.txt": own for name, own in wanted.items()}


def export_trajectory(model: Path, out: Path, overwrite: bool) -> ExportResult:
    """The poses stay in the model's own frame."""
    images_file = find_images_file(model)
    with reading(images_file.parent, "COLMAP model"):
        posed = read_model_reference(images_file)
    if not posed.names:
        raise InputError(f"{images_file.parent}: has no image with a pose. Give a model that has been reconstructed.")
    files = _by_file(posed.names)
    destination = Destination(out, overwrite, EXPORT_FORMAT, places=tuple(files))
    destination.check([images_file])
    recorded = _recorded_times(images_file.parent)
    found: list[Finding] = []
    with staged(destination) as folder:
        for file, own in files.items():
            times_s, notes = _times([posed.names[i] for i in own], recorded, file)
            _write_tum(folder / file, times_s, posed.poses[np.array(own)])
            found += notes
        result = ExportResult(
            names={posed.names[i]: file for file, own in files.items() for i in own},
            num_points=0,
            notes=[finding.message for finding in found],
            warnings=[],
            findings=[FindingRecord.of(finding) for finding in found],
            export_from_model=np.eye(3, 4).tolist(),
        )
        write_report(folder, "tum", result)
    return result
