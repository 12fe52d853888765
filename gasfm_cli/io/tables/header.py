"""Find a track table's header, and tell what its columns are from their names."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from gasfm_cli.errors import InputError
from gasfm_cli.io.base.text import MAX_PREAMBLE

# The names of each kind of column, best first, in lower case and without punctuation.
IMAGE = (
    *("imagename", "filename", "imagefile", "imagepath", "filepath", "image", "img", "photo", "file", "path", "name"),
    *("imageid", "imageidx", "imageindex", "imgid", "frame", "frameid", "frameidx", "frameindex", "framenumber"),
    *("view", "viewid", "viewidx"),
)
TIME = ("timestamp", "time")  # names the image only where nothing above does
CAMERA = ("camera", "cameraid", "cameraname", "cam", "camid")
TRACK = (  # the names of one group are equally good
    ("track", "trackid", "trackidx", "trackindex"),
    ("point3did", "landmark", "landmarkid"),
    ("point", "pointid", "pointidx", "marker", "markerid"),
    ("feature", "featureid"),
    ("id",),
)
PIXELS = (  # names that say that they are pixels
    *(("xpx", "ypx"), ("xpixel", "ypixel"), ("xpixels", "ypixels"), ("pixelx", "pixely"), ("imagex", "imagey")),
    *(("x2d", "y2d"), ("upx", "vpx")),
)
POSITIONS = (("u", "v"), ("x", "y"), ("px", "py"), ("posx", "posy"), ("col", "row"), ("column", "row"))
VISIBLE = ("visible", "visibility", "vis", "isvisible", "valid")
OCCLUDED = ("occluded", "occlusion", "isoccluded", "hidden")
SIZES = (("imagewidth", "imageheight"), ("imgwidth", "imgheight"), ("width", "height"), ("widthpx", "heightpx"))

DELIMITERS = "\t;,| "
MAX_TITLE_LINES = 50  # above the header, besides comments and empty lines
NUM_SAMPLED_ROWS = 20  # below it, at the least


@dataclass(frozen=True)
class Header:
    line: int  # from 1; 0 where the table has none of its own
    delimiter: str
    cells: tuple[str, ...]
    has_row_names: bool = False  # each row starts with a cell that the header lacks, as R writes them

    @property
    def keys(self) -> list[str]:
        return [re.sub(r"[\W_]", "", cell.casefold()) for cell in self.cells]

    @property
    def width(self) -> int:
        """Without empty cells at the end."""
        return max(place for place, cell in enumerate(self.cells) if cell.strip()) + 1

    def places(self, names: tuple[str, ...]) -> list[int]:
        """Of the columns that have one of the names, best first."""
        keys = self.keys
        return [place for name in names for place, key in enumerate(keys) if key == name]

    def titles(self, places: Sequence[int]) -> list[str]:
        """The columns' names as the file spells them."""
        return [self.cells[place].strip() for place in places]

    def quoted(self, places: Sequence[int]) -> str:
        return " and ".join(f"'{title}'" for title in self.titles(places))


def split_line(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _as_header(number: int, line: str) -> Header | None:
    for delimiter in DELIMITERS:
        header = Header(number, delimiter, tuple(split_line(line.lstrip("# "), delimiter)))
        keys = set(header.keys)
        has_ids = keys & {*IMAGE, *TIME, *CAMERA} and any(keys.intersection(group) for group in TRACK)
        if has_ids and all(keys.intersection(axis) for axis in zip(*PIXELS, *POSITIONS, strict=True)):
            return header
    return None


def _has_row_names(header: Header, lines: list[str]) -> bool:
    """Every row has one cell too many, and starts with one of its own. With commas, that is a number in quotes."""
    lines = [line.strip(" ") for line in lines if line.strip() and not line.startswith("#")]
    lines = lines[: max(len(lines) - 1, NUM_SAMPLED_ROWS)]  # the last of a long table's may be cut
    rows = [split_line(line, header.delimiter) for line in lines]
    if not rows or any(len(row) != header.width + 1 or not row[-1].strip() for row in rows):
        return False
    if len({row[0] for row in rows}) < len(rows):
        return False
    return header.delimiter != "," or all(
        line.startswith(f'"{row[0]}"') and row[0].isdigit() for line, row in zip(lines, rows, strict=True)
    )


def _search(text: str) -> Header | None:
    """Titles and comments may name columns too: it is the last such line above the rows, and if possible no comment."""
    lines = text[: MAX_PREAMBLE - 1].split("\n")  # within the longest cell that `csv` takes
    found, is_comment, num_titles = None, True, 0
    for number, line in enumerate(lines, 1):
        header, commented = _as_header(number, line), line.lstrip().startswith("#")
        if header is not None and (is_comment or not commented):
            found, is_comment = header, commented
        elif line.strip(DELIMITERS) and not commented:
            num_titles += 1
            if found is not None or num_titles > MAX_TITLE_LINES:
                break
    return found and replace(found, has_row_names=_has_row_names(found, lines[found.line :]))


def has_track_header(text: str) -> bool:
    return _search(text) is not None


def no_header(path: Path, text: str) -> InputError:
    return InputError(
        f"{path}: found no header with the columns image, track, x and y. The file starts with {text.strip()[:50]!r}. "
        "If it is a table of tracks, add that header; if not, its format is not one that gasfm reads."
    )


def find_header(path: Path, text: str) -> Header:
    header = _search(text)
    if header is None:
        raise no_header(path, text)
    return header


@dataclass(frozen=True)
class PositionColumns:
    """Two columns that give a position."""

    x: int
    y: int
    named_as_pixels: bool
    has_z: bool


def _pairs(path: Path, header: Header) -> list[PositionColumns]:
    """`x`, `y` and `X`, `Y` are two pairs, if a table has both."""
    cells, pairs = [cell.strip() for cell in header.cells], []
    for x_name, y_name in (*PIXELS, *POSITIONS):
        xs, ys = header.places((x_name,)), header.places((y_name,))
        zs = header.places((x_name.replace("x", "z"),)) if "x" in x_name else []
        if not xs or not ys:
            continue
        groups = [(xs, ys, zs)]
        if len(xs) > 1 or len(ys) > 1:
            groups = [
                tuple([p for p in axis if cells[p].isupper() == upper] for axis in (xs, ys, zs))  # type: ignore[misc]
                for upper in (False, True)
            ]
        for own_xs, own_ys, own_zs in groups:
            if len(own_xs) != 1 or len(own_ys) != 1:
                twice = x_name if len(xs) > 1 else y_name
                raise InputError(f"{path}: line {header.line}: two columns are named '{twice}'. Rename one.")
            pairs.append(PositionColumns(own_xs[0], own_ys[0], (x_name, y_name) in PIXELS, bool(own_zs)))
    if pairs:
        return pairs
    xs, ys = (header.places(axis) for axis in zip(*PIXELS, *POSITIONS, strict=True))  # such as `x_px` with `y`
    return [PositionColumns(x, y, named_as_pixels=False, has_z=False) for x in xs[:2] for y in dict.fromkeys(ys[:2])]


def position_columns(path: Path, header: Header) -> tuple[PositionColumns, bool]:
    """The columns of the pixels, and whether there were others. A pair that has a z beside it is a point in space."""
    pairs = _pairs(path, header)
    best = [pair for pair in pairs if pair.named_as_pixels] or [pair for pair in pairs if not pair.has_z] or pairs
    if len(best) > 1:
        first, second = (header.quoted((pair.x, pair.y)) for pair in best[:2])
        raise InputError(
            f"{path}: line {header.line}: the pixel position may be in the columns {first}, or in {second}. "
            "Name the right columns x_px and y_px, or remove the others."
        )
    return best[0], len(pairs) > 1
