"""OpenDroneMap's `geo.txt`: where each image was taken."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gasfm_cli.io.survey.names import find_images
from gasfm_cli.io.survey.rows import Columns, Row, read_rows
from gasfm_cli.io.survey.systems import to_world_frame
from gasfm_cli.scene import Finding, Priors
from gasfm_cli.scene.survey import Triple

IMAGE, X, Y, Z, YAW, PITCH, ROLL, HORIZONTAL, VERTICAL = range(9)
COLUMNS = Columns("image, x, y and an optional z", name=IMAGE, x=X, numbers=(X, Y))


def _coordinates(row: Row) -> list[float]:
    return [row.number(column) for column in (X, Y, Z)]


def read_positions(path: Path, names: Sequence[str], near: Triple | None = None) -> tuple[Priors, list[Finding]]:
    """For images with these `names`. `near` is as for `to_world_frame`. The angles are not used."""
    header, rows = read_rows(path, COLUMNS)
    named, found = find_images(rows, IMAGE, names)
    row_of: dict[int, Row] = {}
    for row, view_idx in named:
        earlier = row_of.setdefault(view_idx, row)
        if not np.array_equal(_coordinates(earlier), _coordinates(row), equal_nan=True):
            raise row.error(f"gives {names[view_idx]} another position than line {earlier.line} does. Remove one.")
    rows, views = list(row_of.values()), list(row_of)
    position, sigma, gravity = np.full((3, len(names), 3), np.nan)
    frame, position[views] = to_world_frame(header, rows, np.array([_coordinates(row) for row in rows]), near)
    sigma[views] = [[row.number(column) for column in (HORIZONTAL, HORIZONTAL, VERTICAL)] for row in rows]
    sigma[sigma <= 0] = np.nan
    return Priors(position, sigma, gravity, is_geodetic=False, origin=frame.origin, frame=frame), found
