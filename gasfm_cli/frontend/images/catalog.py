"""The photos of a capture: their names, ids, headers and masks."""

from __future__ import annotations

import hashlib
import logging
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from gasfm_cli.frontend.findings import PHOTO_FILE_TOO_LARGE, PHOTO_UNREADABLE, PHOTOS_MIRRORED
from gasfm_cli.frontend.images.files import image_name
from gasfm_cli.frontend.images.inventory import take_inventory
from gasfm_cli.frontend.images.metadata import Header, read_header
from gasfm_cli.frontend.images.pixels import UnusablePhotoError, as_clause
from gasfm_cli.runtime.compiled import on_all_cores
from gasfm_cli.scene.findings import Finding

log = logging.getLogger(__name__)

MAX_FILE_BYTES = 2**31  # a photo at the limit of pixels, in 16 bits and uncompressed, is smaller


@dataclass(frozen=True)
class FramePlace:
    """Where a frame lies in its clip, or in a folder of consecutive frames."""

    clip: str  # equal for the frames of one clip
    index: int
    time_s: float | None = None  # from the clip's start


@dataclass(frozen=True)
class Photo:
    image_id: int
    name: str
    path: Path
    mask: Path | None
    header: Header
    digest: str  # of the photo's and the mask's bytes
    frame: FramePlace | None = None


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
    between: list[Photo] = field(default_factory=list)  # frames that are tracked between keyframes, and not matched
    has_clips: bool = False  # whose frames are in the workspace

    @property
    def is_video(self) -> bool:
        """Whether all the photos are keyframes of one clip."""
        clips = {photo.frame.clip if photo.frame else None for photo in self.photos}
        return len(clips) == 1 and None not in clips

    def with_between(self, image_ids: Collection[int]) -> Catalog:
        """With these photos moved to `between`."""
        moved = [photo for photo in self.photos if photo.image_id in image_ids]
        kept = [photo for photo in self.photos if photo.image_id not in image_ids]
        return replace(self, photos=kept, between=[*self.between, *moved])


def by_clip(photos: Iterable[Photo]) -> dict[str, list[Photo]]:
    """The frames among the photos, each clip's in their order."""
    clips = defaultdict(list)
    for photo in sorted(photos, key=lambda photo: photo.image_id):
        if photo.frame:
            clips[photo.frame.clip].append(photo)
    return dict(clips)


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


def _inspect(image_id: int, name: str, path: Path, mask: Path | None, gps: bool) -> Photo | SkippedPhoto:
    try:
        content = read_bytes(path)
        header = read_header(content, gps)
        digest = hashlib.sha256(content)
        digest.update(read_bytes(mask) if mask else b"")
    except UnusablePhotoError as error:
        return skip_photo(image_id, name, error.finding)
    return Photo(image_id, name, path, mask, header, digest.hexdigest())


def read_catalog(folder: Path, masks: Path | None, gps: bool, are_frames: bool = False) -> Catalog:
    inventory = take_inventory(folder, masks, are_frames)
    names = list(inventory.photos)

    def inspect(index: int) -> Photo | SkippedPhoto:
        name = names[index]
        return _inspect(index + 1, name, inventory.photos[name], inventory.masks.get(name), gps)

    entries = on_all_cores(inspect, range(len(names)))
    photos = [entry for entry in entries if isinstance(entry, Photo)]
    skipped = [entry for entry in entries if isinstance(entry, SkippedPhoto)]
    log.info(
        "Found %d photos. %d of them have a mask, and %s.",
        len(names),
        sum(photo.mask is not None for photo in photos),
        f"{sum(photo.header.position is not None for photo in photos)} have GPS" if gps else "GPS is not read",
    )
    findings = list(inventory.findings)
    if mirrored := {photo.image_id: photo.name for photo in photos if photo.header.orientation.mirrored}:
        findings.append(PHOTOS_MIRRORED(views=mirrored, names=list(mirrored.values())))
    return Catalog(photos, skipped, findings)
