"""The photos of a capture: their names, ids, headers and masks."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from gasfm_cli.errors import InputError
from gasfm_cli.frontend.images.files import RAW_SUFFIXES, image_name, is_photo, natural_order, photo_path, walk
from gasfm_cli.frontend.images.metadata import Header, read_header
from gasfm_cli.frontend.images.pixels import UnusablePhotoError
from gasfm_cli.io.base.limits import check_size
from gasfm_cli.runtime.compiled import on_all_cores

MAX_FILE_BYTES = 2**31  # a photo at the limit of pixels, in 16 bits and uncompressed, is smaller


@dataclass(frozen=True)
class Photo:
    image_id: int
    name: str
    path: Path
    mask: Path | None
    header: Header
    digest: str  # of the photo's and the mask's bytes


@dataclass(frozen=True)
class Skipped:
    image_id: int
    name: str
    reason: str


@dataclass(frozen=True)
class Catalog:
    photos: list[Photo]  # in the order of their names
    skipped: list[Skipped]
    notes: list[str]
    is_video: bool = False  # the photos are its frames


def some_of(names: Sequence[str], count: int = 3) -> str:
    return ", ".join(names[:count]) + (f" and {len(names) - count:,} more" if len(names) > count else "")


def read_bytes(path: Path) -> bytes:
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise UnusablePhotoError(f"it is larger than the limit of {MAX_FILE_BYTES // 2**30} GB")
        return path.read_bytes()
    except OSError as error:
        raise UnusablePhotoError(f"{path.name} cannot be read ({error.strerror})") from error


def _mask_of(name: str, masks: Path | None) -> Path | None:
    """COLMAP's convention: the mask of a/b.jpg is a/b.jpg.png, or else a/b.png."""
    if masks is None:
        return None
    return photo_path(masks, f"{name}.png") or photo_path(masks, Path(name).with_suffix(".png").as_posix())


def _inspect(image_id: int, name: str, path: Path, mask: Path | None, gps: bool) -> Photo | Skipped:
    try:
        content = read_bytes(path)
        header = read_header(content, gps)
        digest = hashlib.sha256(content)
        digest.update(read_bytes(mask) if mask else b"")
    except UnusablePhotoError as error:
        return Skipped(image_id, name, str(error))
    return Photo(image_id, name, path, mask, header, digest.hexdigest())


def _notes(photos: list[Photo], others: list[str], masks: Path | None) -> list[str]:
    notes = []
    if others:
        has_raw = any(Path(name).suffix.lower() in RAW_SUFFIXES for name in others)
        remedy = " Develop raw files to JPEG or TIFF to use them." if has_raw else ""
        notes.append(f"Not read, since they are not photos in a format that gasfm knows: {some_of(others)}.{remedy}")
    if masks and (unmasked := [photo.name for photo in photos if photo.mask is None]):
        notes.append(f"Used whole, since {masks} has no mask for them: {some_of(unmasked)}.")
    if mirrored := [photo.name for photo in photos if photo.header.orientation.mirrored]:
        notes.append(f"Mirrored, as their orientation tags ask, which COLMAP's tools do not: {some_of(mirrored)}.")
    return notes


def read_catalog(folder: Path, masks: Path | None, gps: bool) -> Catalog:
    files = {image_name(path, folder): path for path in walk(folder, without=masks)}
    names = sorted((name for name, path in files.items() if is_photo(path)), key=natural_order)
    check_size(folder, views=len(names))
    mask_paths = [_mask_of(name, masks) for name in names]
    if masks and names and not any(mask_paths):
        raise InputError(f"{masks}: holds no mask for these photos. That of {names[0]} is named {names[0]}.png.")
    entries = on_all_cores(lambda i: _inspect(i + 1, names[i], files[names[i]], mask_paths[i], gps), range(len(names)))
    photos = [entry for entry in entries if isinstance(entry, Photo)]
    skipped = [entry for entry in entries if isinstance(entry, Skipped)]
    return Catalog(photos, skipped, _notes(photos, sorted(files.keys() - set(names)), masks))
