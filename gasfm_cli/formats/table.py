"""Track tables (CSV, TSV) with the columns image, track, x and y, as people and spreadsheets save them."""

from __future__ import annotations

import csv
import io
import re
from array import array
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.formats.assemble import assemble
from gasfm_cli.formats.limits import check_size
from gasfm_cli.formats.text import checked_name, plain_number
from gasfm_cli.scene import Tracks

# Each column's names, best first, in lower case and without punctuation.
COLUMNS = {
    "image": (
        "imagename filename image imageid imageidx imageindex img imgid file frame frameid frameidx frameindex "
        "framenumber view viewid viewidx photo camera cameraid cam name"
    ),
    "track": (
        "track trackid trackidx trackindex point3did point pointid pointidx landmark "
        "landmarkid feature featureid marker markerid id"
    ),
    "x": "x xpx xpixel xpixels pixelx px imagex posx u col column",
    "y": "y ypx ypixel ypixels pixely py imagey posy v row",
}
MAX_LINES_BEFORE_HEADER = 50
UNSEEN = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-")
TOTALS = ("total", "totals", "grand total", "sum")  # in the image column of a spreadsheet's last row
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?\d{1,3}([., '\u2019])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?", re.ASCII)


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader)


def _headers(text: str) -> Iterator[tuple[int, str, list[str], list[str], list[str]]]:
    """For each line that could be the header: its number, the delimiter, its cells, their keys, and the four wanted."""
    for number, line in enumerate(text[:100_000].split("\n")[:MAX_LINES_BEFORE_HEADER], 1):
        for delimiter in "\t;,| ":
            cells = next(_rows(line.lstrip("# "), delimiter), (0, []))[1]
            keys = [re.sub(r"[\W_]", "", cell.casefold()) for cell in cells]
            found = [next((name for name in names.split() if name in keys), "") for names in COLUMNS.values()]
            if all(found):
                yield number, delimiter, cells, keys, found


def has_track_header(text: str) -> bool:
    return any(_headers(text))


def _find_header(path: Path, text: str) -> tuple[int, str, list[int], list[str]]:
    """The header's line, the delimiter, the four columns' places, and the header's cells."""
    for number, delimiter, cells, keys, found in _headers(text):
        if twice := [name for name in found if keys.count(name) > 1]:
            raise InputError(f"{path}: line {number}: two columns are named '{twice[0]}'. Rename one.")
        return number, delimiter, [keys.index(name) for name in found], cells
    raise InputError(
        f"{path}: found no header with the columns image, track, x and y (it starts {text.strip()[:50]!r}). "
        "Add one, or give a .npz, .mat, COLMAP, BAL or Bundler file."
    )


class _Coordinates:
    """Parses numbers with either decimal mark. The file as a whole says what `1,234` means."""

    def __init__(self, path: Path) -> None:
        self.path, self.values = path, array("d")
        self.marks: dict[str, tuple[int, str]] = {}  # the first value that shows each mark to be the decimal one
        self.doubtful: list[tuple[int, int, str]] = []  # place, line, word

    def add(self, line: int, word: str) -> None:
        word = plain_number(word)
        grouped = _GROUPED.fullmatch(word) if not word.lstrip("+-").startswith("0") else None
        if grouped and grouped[1] in ".," and not grouped[2] and not grouped[3]:
            self.doubtful.append((len(self.values), line, word))
        else:
            word = word.replace(grouped[1], "") if grouped else word
            if not _NUMBER.fullmatch(word):
                raise InputError(
                    f"{self.path}: line {line}: {word[:40]!r} is not a number. Correct it, or remove the row."
                )
            self.marks.setdefault("," if "," in word else "." if "." in word else "", (line, word))
        self.values.append(float(word.replace(",", ".")))

    def result(self) -> np.ndarray:
        values, marks = np.array(self.values), {mark: place for mark, place in self.marks.items() if mark}
        if len(marks) > 1:
            (a, first), (b, second) = marks.values()
            raise InputError(
                f"{self.path}: line {a} has {first} and line {b} has {second}. Use one decimal mark throughout."
            )
        for place, line, word in self.doubtful:
            mark = "," if "," in word else "."
            if marks and mark not in marks:
                values[place] = float(word.replace(mark, ""))
            elif (not marks and "" in self.marks and mark == ",") or (
                not marks and len(self.doubtful) < len(values) * 0.8
            ):
                raise InputError(
                    f"{self.path}: line {line}: {word} may be a fraction or thousands. Save it without grouped digits."
                )
        return values


def _ordered(ids: dict[str, int], entries: array[int]) -> tuple[list[str], np.ndarray]:
    """The ids in natural order, so that the order of the rows does not matter, and each entry's rank."""
    names = sorted(ids, key=lambda name: (re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), name), name))
    return names, np.argsort([ids[name] for name in names])[np.array(entries, np.int64)] if names else np.zeros(
        0, np.int64
    )


def _identifier(cell: str) -> str:
    """`7`, `7.0` and `7,00` are the same id."""
    return match[1] if (match := re.fullmatch(r"(-?[0-9]+)[.,]0{1,2}", cell)) else cell


def read_table(path: Path, text: str) -> Tracks:
    header_line, delimiter, places, header = _find_header(path, text)
    images: dict[str, int] = {}
    ids: dict[str, int] = {}
    view, track, coordinates, unseen = array("q"), array("q"), _Coordinates(path), 0
    width = max(i for i, cell in enumerate(header) if cell.strip()) + 1
    for line, row in _rows(text.split("\n", header_line)[-1] if text.count("\n") >= header_line else "", delimiter):
        line += header_line
        filled = [cell for cell in row if cell.strip()]
        if not filled or row == header or (filled[0].startswith("#") and (len(filled) < 4 or filled[0][1:2] == " ")):
            continue
        if len(row) <= max(places) or any(cell.strip() for cell in row[width:]):
            raise InputError(
                f"{path}: line {line}: has {len(row)} values, and the header {width}. "
                "Complete or remove the row; with decimal commas, separate the columns by semicolons."
            )
        name, track_id, x, y = (row[place].strip() for place in places)
        name, track_id = _identifier(name), _identifier(track_id)
        if (x.lower() in UNSEEN and y.lower() in UNSEEN) or track_id == "-1" or name.lower().rstrip(":") in TOTALS:
            unseen += 1
            continue
        if not name or not track_id:
            raise InputError(f"{path}: line {line}: the image or the track is empty. Fill it in, or remove the row.")
        if name not in images:
            images[checked_name(path, line, name)] = len(images)
            check_size(path, len(images))
        view.append(images[name])
        track.append(ids.setdefault(track_id, len(ids)))
        coordinates.add(line, x)
        coordinates.add(line, y)
    (names, views), tracks_idx = _ordered(images, view), _ordered(ids, track)[1]
    tracks = assemble(path, views, tracks_idx, coordinates.result().reshape(-1, 2), len(names), len(ids), names)
    return (
        replace(tracks, notes=(*tracks.notes, f"Skipped {unseen:,} rows with no position, track -1 or totals."))
        if unseen
        else tracks
    )
