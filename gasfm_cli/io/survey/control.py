"""OpenDroneMap's `gcp_list.txt`: control points and their marks."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.io.survey.findings import CONTROL_HEIGHTS_ZERO
from gasfm_cli.io.survey.names import find_images
from gasfm_cli.io.survey.rows import Columns, Row, read_rows
from gasfm_cli.io.survey.systems import to_world_frame
from gasfm_cli.runtime.printable import printable
from gasfm_cli.scene import Finding
from gasfm_cli.scene.survey import Control, Triple

X, Y, Z, COLUMN, ROW, IMAGE, LABEL = range(7)
COLUMNS = Columns("x, y, z, column, row, image and an optional label", name=IMAGE, x=X, numbers=(X, Y, COLUMN, ROW))
MAX_POINTS, MAX_MARKS = 1_000, 100_000
CHECK_PREFIX = "CHK-"
MARGIN = 0.02  # of an image's size, by which a mark may lie outside it

Marks = dict[int, Row]  # of one point, by the index of the image


def _pixel(row: Row) -> np.ndarray:
    """The file's (0, 0) is the first pixel's centre, which is COLMAP's (0.5, 0.5)."""
    return np.array([row.number(COLUMN), row.number(ROW)]) + 0.5


def _check_inside(row: Row, size: tuple[int, int]) -> None:
    if (np.abs(_pixel(row) / size - 0.5) > 0.5 + MARGIN).any():
        raise row.error(
            f"the mark ({row.text(COLUMN)}, {row.text(ROW)}) lies outside its image of {size[0]} x {size[1]} pixels. "
            "It may have been made on a resized or turned copy. Mark the images that you reconstruct."
        )


def _by_point(marks: Sequence[tuple[Row, int]]) -> list[Marks]:
    """Equal coordinates make one point, whatever the labels."""
    points: dict[tuple[float, float, float | None], Marks] = {}
    for row, view_idx in marks:
        height = row.number(Z)
        point = points.setdefault((row.number(X), row.number(Y), None if np.isnan(height) else height), {})
        earlier = point.setdefault(view_idx, row)
        if (_pixel(earlier) != _pixel(row)).any():
            raise row.error(f"marks the same point in the same image as line {earlier.line}, elsewhere. Remove one.")
    return list(points.values())


def _label(marks: Marks) -> str:
    """A check point's label wins, so that it is never used by mistake."""
    labels = [printable(row.text(LABEL)[:80]) for row in marks.values() if row.text(LABEL)]
    labels.sort(key=lambda label: not label.upper().startswith(CHECK_PREFIX))
    return labels[0] if labels else f"the point of line {next(iter(marks.values())).line}"


def read_control(
    path: Path, names: Sequence[str], sizes: Sequence[tuple[int, int]], near: Triple | None = None
) -> tuple[Control, list[Finding]]:
    """For images with these `names` and `sizes`. `near` is as for `to_world_frame`."""
    header, rows = read_rows(path, COLUMNS)
    if len(rows) > MAX_MARKS:
        raise InputError(f"{path}: has {len(rows):,} marks, and the limit is {MAX_MARKS:,}. Keep the best of them.")
    marks, found = find_images(rows, IMAGE, names)
    for row, view_idx in marks:
        _check_inside(row, sizes[view_idx])
    points = _by_point(marks)
    if len(points) > MAX_POINTS:
        raise InputError(f"{path}: has {len(points):,} points, and the limit is {MAX_POINTS:,}. Keep the best of them.")
    first_rows = [next(iter(point.values())) for point in points]
    if all(len(point) < 2 for point in points):
        raise first_rows[0].error(
            "this point is marked in only one image, as are all others. "
            "Mark each in two or more, with the very same coordinates."
        )
    coordinates = np.array([[row.number(column) for column in (X, Y, Z)] for row in first_rows])
    frame, position = to_world_frame(header, first_rows, coordinates, near)
    if frame.origin is not None and (coordinates[:, 2] == 0).all():  # OpenDroneMap's way to say "unknown"
        position[:, 2] = np.nan
        found.append(CONTROL_HEIGHTS_ZERO(file=path.name))
    labels = tuple(map(_label, points))
    control = Control(
        frame=frame,
        labels=labels,
        position=position,
        is_check=np.array([label.upper().startswith(CHECK_PREFIX) for label in labels]),
        mark_point=np.repeat(np.arange(len(points)), [len(point) for point in points]),
        mark_image=tuple(names[view_idx] for point in points for view_idx in point),
        mark_xy=np.array([_pixel(row) for point in points for row in point.values()]),
        mark_line=np.array([row.line for point in points for row in point.values()]),
    )
    return control, found
