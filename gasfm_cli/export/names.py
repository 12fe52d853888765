"""File names for the exported images."""

from __future__ import annotations

import posixpath
import re
import unicodedata
from collections.abc import Sequence
from itertools import count

MAX_STEM_LENGTH = 200
LOSSY_SUFFIXES = (".jpg", ".jpeg", ".heic", ".heif", ".avif", ".avif")
_SEPARATORS = re.compile(r"[/\\]+")
_NOT_IN_FILE_NAMES = re.compile(r'[\0-\x1f\x7f<>:"|?*]')  # on Windows


def _ascii(text: str) -> str:
    """Letters lose their accents, and other characters are spelled by their code, as u57ce."""
    letters = (letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
    return "".join(letter if letter.isascii() else f"u{ord(letter):04x}" for letter in letters)


def _flat_stem(stem: str) -> str:
    joined = "_".join(part for part in _SEPARATORS.split(_ascii(stem)) if part not in ("", "."))
    return _NOT_IN_FILE_NAMES.sub("_", joined)[-MAX_STEM_LENGTH:].lstrip(".") or "image"


def labelled(name: str, label: str) -> str:
    """The name of one view of a panorama, as in a_front.jpg."""
    stem, suffix = posixpath.splitext(name)
    return f"{stem}_{label}{suffix}" if label else name


def flat_names(names: Sequence[str]) -> dict[str, str]:
    """A plain ASCII file name for each, whatever it holds.

    Trainers drop folders and suffixes from names, and read only JPEG and PNG. The original splatting code decodes a
    name byte by byte, so it fails on any that is not ASCII.
    """
    taken: set[str] = set()
    flat = {}
    prefix = "images/" if all(name.startswith("images/") for name in names) else ""  # of a project's folder
    for name in names:
        stem, suffix = posixpath.splitext(name.removeprefix(prefix).replace("\\", "/"))
        if suffix.lower() not in (".jpg", ".jpeg", ".png"):
            suffix = ".jpg" if suffix.lower() in LOSSY_SUFFIXES else ".png"
        stem = _flat_stem(stem)
        spellings = (f"{stem}_{number}" if number > 1 else stem for number in count(1))
        unique = next(spelling for spelling in spellings if spelling.casefold() not in taken)
        taken.add(unique.casefold())
        flat[name] = unique + suffix
    return flat
