"""The cells of a track table: numbers with either decimal mark, and labels."""

from __future__ import annotations

import re
import unicodedata
from array import array
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.io.base.text import NUMBER, as_number, natural_key, plain_number

_GROUPED = re.compile(r"[+-]?\d{1,3}([., '\u2019])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?", re.ASCII)
_FLOAT = re.compile(r"-?\d{1,25}([.,]\d{1,25}([eE][+-]?\d{1,2})?|[eE][+-]\d{1,2})", re.ASCII)
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}[.,]000", re.ASCII)


class Coordinates:
    """Parses numbers with either decimal mark. The file's other numbers decide what `1,234` means."""

    def __init__(self, path: Path) -> None:
        self.path, self.values = path, array("d")
        self.marks: dict[str, tuple[int, str]] = {}  # the first value that shows each mark to be the decimal one
        self.ambiguous: list[tuple[int, int, str]] = []  # place, line, word

    def add(self, line: int, word: str) -> None:
        word = plain_number(word)
        grouped = _GROUPED.fullmatch(word) if not word.lstrip("+-").startswith("0") else None
        if grouped and grouped[1] in ".," and not grouped[2] and not grouped[3]:
            self.ambiguous.append((len(self.values), line, word))
        else:
            word = word.replace(grouped[1], "") if grouped else word
            if not NUMBER.fullmatch(word):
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
        for place, line, word in self.ambiguous:
            mark = "," if "," in word else "."
            if marks and mark not in marks:
                values[place] = float(word.replace(mark, ""))
            elif (not marks and "" in self.marks and mark == ",") or (
                not marks and len(self.ambiguous) < len(values) * 0.8
            ):
                raise InputError(
                    f"{self.path}: line {line}: in {word}, '{mark}' may be a decimal mark or a thousands separator. "
                    "Save the table without thousands separators."
                )
        return values


def as_size(cell: str) -> float:
    """A size is whole, so a mark before three digits groups thousands."""
    word = plain_number(cell)
    grouped = re.fullmatch(r"([1-9]\d?)[., '\u2019](\d{3})", word, re.ASCII)
    return float(grouped[1] + grouped[2]) if grouped else as_number(word)


def _identifiers(cells: list[str]) -> list[str]:
    """`7`, `7.0`, `7,00` and `7.000000e+00` are the same id. Beside plain whole numbers, `7.000` is seven thousand."""
    has_plain = any(cell.isdigit() for cell in cells)
    result = []
    for cell in cells:
        if _FLOAT.fullmatch(cell) and not (has_plain and _THOUSANDS.fullmatch(cell)):
            value = Decimal(cell.replace(",", "."))
            if value == value.to_integral_value():
                cell = str(int(value))
        result.append(cell)
    return result


@dataclass(frozen=True, eq=False)
class Labels:
    """A column as its distinct values, in natural order so that the order of the rows does not matter."""

    values: list[str]
    idx: np.ndarray  # (num_rows,) index into `values`

    @classmethod
    def of(cls, cells: list[str], idx: np.ndarray) -> Labels:
        """From `cells[idx]`, where the cells may repeat."""
        values = sorted(set(cells), key=natural_key)
        rank = {value: i for i, value in enumerate(values)}
        return cls(values, np.array([rank[cell] for cell in cells], np.int64)[idx])

    def select(self, keep: np.ndarray) -> Labels:
        used, idx = np.unique(self.idx[keep], return_inverse=True)
        return Labels([self.values[i] for i in used], idx)

    def joined(self, other: Labels) -> Labels:
        """A value for each pair of values that occurs, as `this/other`."""
        pairs, idx = np.unique(self.idx * len(other.values) + other.idx, return_inverse=True)
        own, others = np.divmod(pairs, len(other.values))
        return Labels([f"{self.values[a]}/{other.values[b]}" for a, b in zip(own, others, strict=True)], idx)

    def num_pairs(self, other: Labels) -> int:
        """How many distinct pairs of values the two columns have."""
        keys = np.sort(self.idx * len(other.values) + other.idx)
        return int(np.count_nonzero(np.diff(keys, prepend=-1)))

    def determines(self, other: Labels) -> bool:
        """Whether rows that agree in this column agree in the other."""
        return self.num_pairs(other) == len(self.values)


class LabelReader:
    """Collects a column, keeping each distinct cell once."""

    def __init__(self) -> None:
        self.cells: dict[str, int] = {}
        self.idx = array("q")

    def add(self, cell: str) -> None:
        self.idx.append(self.cells.setdefault(cell, len(self.cells)))

    def result(self) -> Labels:
        """An accent may be a character of its own, as on macOS. A name that is spelt both ways keeps the first."""
        spellings: dict[str, str] = {}
        stripped = (cell.strip() for cell in self.cells)
        cells = [spellings.setdefault(unicodedata.normalize("NFC", cell), cell) for cell in stripped]
        return Labels.of(_identifiers(cells), np.array(self.idx, np.int64))
