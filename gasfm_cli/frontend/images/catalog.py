"""The photos of a capture: their names, ids, headers and masks."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from gasfm_cli.errors import InputError
from gasfm_cli.frontend.findings import (
    FILES_NOT_PHOTOS,
    PHOTO_FILE_TOO_LARGE,
    PHOTO_UNREADABLE,
    PHOTOS_MIRRORED,
    PHOTOS_WITHOUT_MASK,
    RAW_FILES,
)
from gasfm_cli.frontend.images.files import RAW_SUFFIXES, image_name, is_photo, natural_order, photo_path, walk
from gasfm_cli.frontend.images.metadata import Header, read_header
from gasfm_cli.frontend.images.pixels import UnusablePhotoError, as_clause
from gasfm_cli.io.base.limits import check_size
from gasfm_cli.runtime.compiled import on_all_cores
from gasfm_cli.scene.findings import Finding

log = logging.getLogger(__name__)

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
class SkippedPhoto:
    image_id: int
    name: str
    finding: Finding  # why, with the severity LEFT_OUT

    @property
    def reason(self) -> str:
        return as_clause(self.finding)


@dataclass(frozen=True)
class Catalog:
    photos: list[Photo]  # in the order of their names
    skipped: list[SkippedPhoto]
    findings: list[Finding]
    is_video: bool = False  # the photos are its frames


def skip_photo(image_id: int, name: str, why: Finding) -> SkippedPhoto:
    return SkippedPhoto(image_id, name, replace(why, views=(image_id,)))


def some_of(names: Sequence[str], count: int = 3) -> str:
    return ", ".join(names[:count]) + (f" and {len(names) - count:,} more" if len(names) > count else "")


def read_bytes(path: Path) -> bytes:
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise UnusablePhotoError(PHOTO_FILE_TOO_LARGE(limit_gb=MAX_FILE_BYTES // 2**30))
        return path.read_bytes()
    except OSError as error:
        raise UnusablePhotoError(
            PHOTO_UNREADABLE(file=image_name(path, path.parent), problem=error.strerror)
        ) from error


def _mask_of(name: str, masks: Path | None) -> Path | None:
    """COLMAP's convention: the mask of a/b.jpg is a/b.jpg.png, or else a/b.png."""
    if masks is None:
        return None
    return photo_path(masks, f"{name}.png") or photo_path(masks, Path(name).with_suffix(".png").as_posix())


def _inspect(image_id: int, name: str, path: Path, mask: Path | None, gps: bool) -> Photo | SkippedPhoto:
    try:
        content = read_bytes(path)
        header = read_header(content, gps)
        digest = hashlib.sha256(content)
        digest.update(read_bytes(mask) if mask else b"")
    except UnusablePhotoError as error:
        return skip_photo(image_id, name, error.finding)
    return Photo(image_id, name, path, mask, header, digest.hexdigest())


def _findings(photos: list[Photo], other_files: list[str], masks: Path | None) -> list[Finding]:
    findings = []
    raw = [name for name in other_files if Path(name).suffix.lower() in RAW_SUFFIXES]
    if unknown := sorted(set(other_files) - set(raw)):
        findings.append(FILES_NOT_PHOTOS(names=unknown))
    if raw:
        findings.append(RAW_FILES(names=raw))
    if masks and (unmasked := {photo.image_id: photo.name for photo in photos if photo.mask is None}):
        findings.append(PHOTOS_WITHOUT_MASK(views=unmasked, names=list(unmasked.values()), folder=masks))
    if mirrored := {photo.image_id: photo.name for photo in photos if photo.header.orientation.mirrored}:
        findings.append(PHOTOS_MIRRORED(views=mirrored, names=list(mirrored.values())))
    return findings


def read_catalog(folder: Path, masks: Path | None, gps: bool) -> Catalog:
    files = {image_name(path, folder): path for path in walk(folder, without=masks)}
    names = sorted((name for name, path in files.items() if is_photo(path)), key=natural_order)
    check_size(folder, views=len(names))
    mask_paths = [_mask_of(name, masks) for name in names]
    if masks and names and not any(mask_paths):
        raise InputError(f"{masks}: holds no mask for these photos. That of {names[0]} is named {names[0]}.png.")
    entries = on_all_cores(lambda i: _inspect(i + 1, names[i], files[names[i]], mask_paths[i], gps), range(len(names)))
    photos = [entry for entry in entries if isinstance(entry, Photo)]
    skipped = [entry for entry in entries if isinstance(entry, SkippedPhoto)]
    other_files = sorted(files.keys() - set(names))
    log.info(
        "Found %d photos and %d other files. %d of the photos have a mask, and %s.",
        len(names),
        len(other_files),
        sum(photo.mask is not None for photo in photos),
        f"{sum(photo.header.position is not None for photo in photos)} have GPS" if gps else "GPS is not read",
    )
    return Catalog(photos, skipped, _findings(photos, other_files, masks))
