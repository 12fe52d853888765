"""The rows of OpenDroneMap's survey files, as editors and spreadsheets save them."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from gasfm_cli.errors import InputError
from gasfm_cli.io.base.text import as_number, content_lines, read_text

MAX_FILE_BYTES = 2**25
MAX_LINE_LENGTH = 10_000  # a coordinate system in WKT has a few thousand characters
MAX_HEADER_ROWS = 3  # such as the titles and their units
MAX_VALUE = 1e9
_IMAGE_SUFFIX = re.compile(r"\.(jpe?g|png|tiff?|hei[cf]|webp|bmp|avif|p[gp]m)(?=\s|$)", re.IGNORECASE)
_NORTH_FIRST = re.compile(r"(geo_?)?(lat|north|y$)", re.IGNORECASE)
_SHEET_ERROR = re.compile(r'^"?(#(?:DIV/0!|N/A|VALUE!|REF!|NUM!|NAME\?))', re.MULTILINE)  # no comment, despite its #
_SEPARATOR_HINT = re.compile(r'"?sep=.?"?', re.IGNORECASE)  # a first line for Excel
_GROUPED_DIGITS = re.compile(r"\d(,\d{3}\.\d+\"|\.\d{3},\d+;|[\u00a0\u202f']\d{3})")
_UNKNOWN = ("", "nan", "na", "n/a", "-")


@dataclass(frozen=True)
class Columns:
    description: str  # for messages
    name: int  # the column of the image's name
    x: int  # that of the first coordinate
    numbers: tuple[int, ...]  # those that must hold a number


@dataclass(frozen=True)
class Row:
    path: Path
    line: int
    cells: list[str]

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.path}: line {self.line}: {problem}")

    def text(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def number(self, column: int) -> float:
        """NaN if the cell is missing or says that the value is unknown."""
        cell = self.text(column)
        if cell.lower() in _UNKNOWN:
            return math.nan
        if not abs(value := as_number(cell)) < MAX_VALUE:
            raise self.error(f"{cell[:40]!r} in column {column + 1} is not a usable number. Correct it.")
        return value


def _words(line: str, name_column: int) -> list[str]:
    """Split at white space. An image's name may hold spaces, since its suffix shows where it ends."""
    words = line.split(maxsplit=name_column)
    if len(words) <= name_column:
        return words
    rest = words.pop()
    if quoted := re.match(r'"([^"]*)"', rest):
        return [*words, quoted[1], *rest[quoted.end() :].split()]
    suffix = _IMAGE_SUFFIX.search(rest)
    return [*words, rest[: suffix.end()], *rest[suffix.end() :].split()] if suffix else [*words, *rest.split()]


def _splits(line: str, columns: Columns) -> Iterator[list[str]]:
    for delimiter in (own for own in ";\t," if own in line):
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
        suffix = _IMAGE_SUFFIX.search(cells[columns.name]) if columns.name < len(cells) else None
        if suffix is None or suffix.end() == len(cells[columns.name]):  # else spaces separate columns too
            yield cells
    yield _words(line, columns.name)


def _fits(cells: Sequence[str], columns: Columns) -> bool:
    if len(cells) <= max(columns.name, *columns.numbers) or not cells[columns.name]:
        return False
    return not any(math.isnan(as_number(cells[column])) for column in columns.numbers)


def _is_header(row: Row, columns: Columns) -> bool:
    titles = [title for title in re.split(r'[\s;,"]+', row.cells[0]) if title]
    if not all(math.isnan(as_number(title)) for title in titles):
        return False
    if len(titles) > columns.x and _NORTH_FIRST.match(titles[columns.x]):
        raise row.error(f"'{titles[columns.x][:40]}' comes first, but longitude or easting must. Swap the two columns.")
    return True


def read_survey_text(path: Path) -> str:
    try:
        if not path.is_file():
            raise InputError(f"{path}: is not a file. Check the path.")
        if path.stat().st_size <= MAX_FILE_BYTES and len(text := read_text(path)) <= MAX_FILE_BYTES:
            return text
    except (OSError, EOFError) as error:
        raise InputError(f"{path}: cannot be read ({error}). Check the file and its access rights.") from error
    raise InputError(f"{path}: is larger than the limit of {MAX_FILE_BYTES // 2**20} MB. Check the file.")


def read_rows(path: Path, columns: Columns) -> tuple[Row, list[Row]]:
    """The first line, which names the coordinate system, as one cell; and the rows after it, less header rows."""
    text = read_survey_text(path)
    if failed := _SHEET_ERROR.search(text):
        row = Row(path, text.count("\n", 0, failed.start()) + 1, [])
        raise row.error(f"begins with the spreadsheet's error {failed[1]}. Correct that cell.")
    filled = ((number, line) for number, line in content_lines(text) if line.strip(';,"\t '))
    lines = [Row(path, number, [line]) for number, line in filled if not _SEPARATOR_HINT.fullmatch(line)]
    if len(lines) < 2:
        raise InputError(f"{path}: needs a line with the coordinate system, and then rows of {columns.description}.")
    for whole in lines:
        if len(whole.cells[0]) > MAX_LINE_LENGTH or "\0" in whole.cells[0]:
            raise whole.error("is too long or is not text. Check that this is the right file.")
    rows: list[Row] = []
    for number, whole in enumerate(lines[1:], 1):
        cells = next((cells for cells in _splits(whole.cells[0], columns) if _fits(cells, columns)), None)
        if cells is not None:
            rows.append(Row(path, whole.line, cells))
        elif rows or number > MAX_HEADER_ROWS or whole is lines[-1] or not _is_header(whole, columns):
            remedy = "Remove the thousands separators" if _GROUPED_DIGITS.search(whole.cells[0]) else "Correct it"
            raise whole.error(f"expected {columns.description}, but found {whole.cells[0][:80]!r}. {remedy}.")
    return lines[0], rows
