"""Tell photos and videos by their first bytes, and find the photos in a folder. Needs no optional library."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from pathlib import Path

PHOTO_SUFFIXES = {".jpg", ".jpeg", ".png", ".tif", ".tiff", ".heic", ".heif", ".avif", ".webp", ".bmp", ".ppm", ".pgm"}
# These look like TIFF, but a TIFF reader finds only their thumbnail.
RAW_SUFFIXES = {".arw", ".cr2", ".cr3", ".dng", ".nef", ".nrw", ".orf", ".pef", ".raf", ".rw2", ".srw", ".3fr", ".iiq"}
VIDEO_SUFFIXES = {".mp4", ".mov", ".m4v", ".mkv", ".webm", ".avi", ".mts", ".m2ts", ".ts", ".mpg", ".mpeg", ".wmv"}
MIN_SEQUENCE_FRAMES = 100  # fewer photos are never taken for the consecutive frames of a video
_PHOTO_START = re.compile(
    rb"\xff\xd8\xff|\x89PNG|II[*+]\0|MM\0[*+]|....ftyp(hei[cx]|mif1|avif)|RIFF....WEBP", re.DOTALL
)
_VIDEO_START = re.compile(rb"\0...(ftyp|moov|mdat|wide)|\x1a\x45\xdf\xa3|RIFF....AVI |FLV\x01|\0\0\x01\xba", re.DOTALL)


def _starts_like(path: Path, pattern: re.Pattern[bytes]) -> bool:
    try:
        with path.open("rb") as file:
            return bool(pattern.match(file.read(16)))
    except OSError:
        return False


def is_photo(path: Path) -> bool:
    """Also a damaged one, if its suffix says what it should be."""
    suffix = path.suffix.lower()
    if suffix in RAW_SUFFIXES or not os.path.isfile(path):
        return False
    return suffix in PHOTO_SUFFIXES or _starts_like(path, _PHOTO_START)


def is_video(path: Path) -> bool:
    suffix = path.suffix.lower()
    if suffix in RAW_SUFFIXES or not os.path.isfile(path) or is_photo(path):
        return False
    return suffix in VIDEO_SUFFIXES or _starts_like(path, _VIDEO_START)


def _identity(folder: Path) -> tuple[int, int | str]:
    """The same by whatever link a folder is reached. Some file systems have no inodes."""
    status = folder.stat()
    return status.st_dev, status.st_ino or os.path.realpath(folder)


def walk(folder: Path, without: Path | None = None) -> Iterator[Path]:
    """The files below `folder`, and the folders that cannot be read.

    Hidden ones are left out: they are thumbnails, resource forks and waste baskets.
    """
    seen = {_identity(place) for place in (folder, without) if place and os.path.isdir(place)}  # links may loop
    waiting = [folder]  # os.walk recurses, and so fails in very deep folders
    while waiting:
        place = waiting.pop()
        try:
            paths = sorted(path for path in place.iterdir() if not path.name.startswith(".") and path.name != "@eaDir")
        except OSError:
            yield place
            continue
        folders = []
        for path in paths:
            if not os.path.isdir(path):
                yield path
            elif (identity := _identity(path)) not in seen:
                seen.add(identity)
                folders.append(path)
        waiting += reversed(folders)


def image_name(path: Path, folder: Path) -> str:
    """Its path within the folder. What no model can hold is escaped: control codes, and bytes that are not UTF-8."""
    name = os.fsencode(path.relative_to(folder).as_posix()).decode(errors="backslashreplace")
    return re.sub(r"[\0-\x1f]", lambda match: f"\\x{ord(match[0]):02x}", name)


def photo_path(folder: Path, name: str) -> Path | None:
    """The file of an image. Names come from users' models, so one that leads out of the folder is not followed."""
    unescaped = re.sub(rb"\\x([0-9a-f]{2})", lambda match: bytes.fromhex(match[1].decode()), name.encode())
    for spelling in (name, os.fsdecode(unescaped), name.replace("\\", "/")):
        inside = not Path(spelling).is_absolute() and ".." not in Path(spelling).parts
        if inside and os.path.isfile(folder / spelling):
            return folder / spelling
    return None


def natural_order(name: str) -> tuple[list[str | int], str]:
    """A key that sorts IMG_9 before IMG_10."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name
