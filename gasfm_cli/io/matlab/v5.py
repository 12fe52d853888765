"""The framing of MATLAB v5 files.

SciPy allocates whatever size a cell or struct claims, and cannot list a file that holds an object. So the wanted
variables are found, unpacked and checked here, and SciPy parses only those.
"""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from gasfm_cli.errors import InputError
from gasfm_cli.io.base.limits import MAX_UNPACKED_BYTES, check_size, cut_short

MAX_NESTING = 6
_HEADER_BYTES, _TAG_BYTES = 128, 8
_NAMING_BYTES = 1024  # of a variable: enough for its flags, shape and name
_MATRIX, _COMPRESSED = 14, 15  # types of element
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17  # classes of matrix


def nested_too_deeply(path: Path) -> InputError:
    return InputError(f"{path}: its cells and structs are nested too deeply. Save only the tracks' variables.")


@dataclass(frozen=True)
class _Framing:
    path: Path
    order: str  # of bytes, as `struct` writes it

    def elements(self, content: memoryview) -> Iterator[tuple[int, memoryview]]:
        """The type and the data of each element."""
        at = 0
        while at + _TAG_BYTES <= len(content):
            kind, size = struct.unpack_from(f"{self.order}II", content, at)
            if kind >> 16:  # up to four bytes, within the tag
                yield kind & 0xFFFF, content[at + 4 : at + 4 + min(kind >> 16, 4)]
                at += _TAG_BYTES
                continue
            at += _TAG_BYTES
            if size > len(content) - at:
                raise cut_short(self.path, f"an element of {size:,} bytes")
            yield kind, content[at : at + size]
            at += size if kind == _COMPRESSED else size + -size % 8

    def heading(self, parts: Iterator[tuple[int, memoryview]]) -> tuple[int, tuple[int, ...], str]:
        """The class, shape and name that a matrix starts with. An object of the newer kind has no shape."""
        class_id = struct.unpack_from(f"{self.order}I", next(parts)[1])[0] & 0xFF
        sides = b"" if class_id == _OPAQUE else next(parts)[1]
        shape = struct.unpack_from(f"{self.order}{len(sides) // 4}I", sides)
        return class_id, shape, bytes(next(parts)[1]).decode("latin-1")

    def check(self, matrix: memoryview, name: str, depth: int = 0) -> None:
        """Every entry that a matrix claims takes a byte or more, unless it is sparse."""
        if depth > MAX_NESTING:
            raise nested_too_deeply(self.path)
        parts = self.elements(matrix)
        class_id, shape, _ = self.heading(parts)
        if class_id != _SPARSE and math.prod(shape) > len(matrix):
            raise cut_short(self.path, f"an array of shape {shape} in '{name}'")
        members = [data for kind, data in parts if kind == _MATRIX and len(data)]
        if class_id in (_CELL, _STRUCT, _OBJECT, _FUNCTION, _OPAQUE):
            for member in members:
                self.check(member, name, depth + 1)


def _unpacked(path: Path, packed: memoryview, max_bytes: int) -> memoryview:
    """The data of the matrix in a compressed element, or its start."""
    content = zlib.decompressobj().decompress(packed, max_bytes)
    check_size(path, unpacked_bytes=len(content))
    return memoryview(content)[_TAG_BYTES:]


def extract_variables(path: Path, wanted: tuple[str, ...]) -> tuple[bytes, list[str]]:
    """A file that holds the `wanted` variables alone, without objects; and the names of all variables."""
    check_size(path, unpacked_bytes=path.stat().st_size)
    content = memoryview(path.read_bytes())
    if len(content) < _HEADER_BYTES:
        raise cut_short(path, "a header")
    framing = _Framing(path, "<" if content[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">")
    pieces: list[bytes | memoryview] = [content[:_HEADER_BYTES]]
    names = []
    for kind, data in framing.elements(content[_HEADER_BYTES:]):
        start = _unpacked(path, data, _NAMING_BYTES) if kind == _COMPRESSED else data
        class_id, _, name = framing.heading(framing.elements(start))
        if name:  # the one with none holds the contents of objects
            names.append(name)
        if name in wanted and class_id not in (_FUNCTION, _OPAQUE):
            matrix = _unpacked(path, data, MAX_UNPACKED_BYTES + 1) if kind == _COMPRESSED else data
            framing.check(matrix, name)
            pieces += [struct.pack(f"{framing.order}II", _MATRIX, len(matrix)), matrix]
    return b"".join(pieces), names
