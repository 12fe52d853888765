"""The rows of a track table, as columns."""

from __future__ import annotations

import csv
import io
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.io.tables.cells import Coordinates, LabelReader, Labels
from gasfm_cli.io.tables.header import Header, PositionColumns

UNSEEN = frozenset(("", "nan", "na", "n/a", "#n/a", "null", "none", "-"))
TOTALS = frozenset(("total", "totals", "grand total", "sum"))  # in a spreadsheet's last row


@dataclass(frozen=True, eq=False)
class Rows:
    lines: np.ndarray  # (num_rows,) where each is in the file
    xy: np.ndarray  # (num_rows, 2)
    labels: dict[int, Labels]  # by the column's place
    num_skipped: int  # with no position, or totals

    def select(self, keep: np.ndarray) -> Rows:
        labels = {place: column.select(keep) for place, column in self.labels.items()}
        return Rows(self.lines[keep], self.xy[keep], labels, self.num_skipped + int((~keep).sum()))

    def line_of(self, column: Labels, value_idx: int) -> int:
        """The first line on which the column has that value."""
        return int(self.lines[np.argmax(column.idx == value_idx)])


def _is_comment(row: list[str]) -> bool:
    """An image's name may start with # too."""
    filled = [cell for cell in row if cell.strip()]
    return filled[0].startswith("#") and (len(filled) < 4 or filled[0][1:2] in " #")


def _cells(path: Path, text: str, header: Header) -> Iterator[tuple[int, list[str]]]:
    """Numbered rows, without empty ones, comments and repeats of the header."""
    pieces = text.split("\n", header.line)
    body = pieces[-1] if len(pieces) > header.line else ""
    reader = csv.reader(io.StringIO(body), delimiter=header.delimiter, skipinitialspace=True)
    header_cells = list(header.cells)
    try:
        for row in reader:
            content = "".join(row).lstrip()
            if content and row != header_cells and not (content[0] == "#" and _is_comment(row)):
                yield header.line + reader.line_num, row[1:] if header.has_row_names else row
    except csv.Error as error:
        raise InputError(
            f"{path}: line {header.line + reader.line_num}: {error}. Look for an unclosed quotation mark above it."
        ) from error


def read_rows(
    path: Path, text: str, header: Header, position: PositionColumns, id_places: list[int], others: list[int]
) -> Rows:
    """Read the position as numbers, and as labels `id_places` (the columns that may name the image) and `others`."""
    readers = {place: LabelReader() for place in (*id_places, *others)}
    lines, coordinates, num_skipped = array("q"), Coordinates(path), 0
    width, needed = header.width, max(position.x, position.y, *readers) + 1
    for line, row in _cells(path, text, header):
        if any(row[place].strip().lower().rstrip(":") in TOTALS for place in (0, *id_places) if place < len(row)):
            num_skipped += 1
            continue
        if len(row) < needed or "".join(row[width:]).strip():
            raise InputError(
                f"{path}: line {line}: has {len(row)} values, but the header has {width} columns. "
                "Complete or remove the row; with decimal commas, separate the columns by semicolons."
            )
        x, y = row[position.x].strip(), row[position.y].strip()
        if x.lower() in UNSEEN and y.lower() in UNSEEN:
            num_skipped += 1
            continue
        lines.append(line)
        coordinates.add(line, x)
        coordinates.add(line, y)
        for place, reader in readers.items():
            reader.add(row[place])
    labels = {place: reader.result() for place, reader in readers.items()}
    return Rows(np.array(lines, np.int64), coordinates.result().reshape(-1, 2), labels, num_skipped)
