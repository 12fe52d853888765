"""What a run would take from a folder or a clip, from headers and a few sampled pictures."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from gasfm_cli.errors import InputError
from gasfm_cli.frontend.cameras import assign_cameras
from gasfm_cli.frontend.findings import CLIP_UNUSABLE
from gasfm_cli.frontend.images.catalog import Catalog, Photo, SkippedPhoto, skip_photo
from gasfm_cli.frontend.images.inventory import take_inventory
from gasfm_cli.frontend.images.metadata import read_header
from gasfm_cli.frontend.images.pixels import UnusablePhotoError
from gasfm_cli.frontend.images.project import read_project
from gasfm_cli.frontend.images.projections import Projection, may_be_360, projection_of, with_projections
from gasfm_cli.frontend.settings import PhotoOptions
from gasfm_cli.frontend.video.sequences import consecutive_series
from gasfm_cli.scene.findings import Finding


@dataclass(frozen=True)
class ClipOverview:
    name: str
    size: tuple[int, int]  # as a player shows it
    num_frames: int  # by its header; 0 if that does not say
    duration_s: float
    is_hdr: bool
    projection: Projection  # by its first frame


@dataclass(frozen=True)
class Overview:
    cameras: list[list[Photo]]  # the photos of each
    sequences: list[list[Photo]]  # those that are consecutive frames
    clips: list[ClipOverview]
    skipped: list[SkippedPhoto]
    findings: list[Finding]


def _read_headers(folder: Path) -> Catalog:
    """Unlike a run, it takes no checksums, for which every file would be read whole."""
    inventory = take_inventory(folder, given_masks=None)
    photos = []
    skipped = []
    for image_id, (name, path) in enumerate(inventory.photos.items(), start=1):
        try:
            header = read_header(path, gps=True)
        except UnusablePhotoError as error:
            skipped.append(skip_photo(image_id, name, error.finding))
        else:
            photos.append(Photo(image_id, name, path, inventory.masks.get(name), header, digest=""))
    return Catalog(photos, skipped, inventory.findings)


def _by_camera(photos: Sequence[Photo]) -> Iterable[list[Photo]]:
    camera_ids = assign_cameras(photos, per_image=False)
    cameras = defaultdict(list)
    for photo in photos:
        cameras[camera_ids[photo.image_id]].append(photo)
    return cameras.values()


def _clip_overview(name: str, path: Path) -> ClipOverview:
    from gasfm_cli.frontend.video.decoding import open_clip  # FFmpeg takes a while to load

    with open_clip(path) as clip:
        first = next(clip.frames(), None)
        if first is None:
            raise InputError(f"{path}: none of its frames can be decoded. Get an intact copy.")
        green = clip.rgb(first)[..., 1]
        size = (green.shape[1], green.shape[0])
        return ClipOverview(
            name=name,
            size=size,
            num_frames=clip.expected_frames,
            duration_s=clip.duration_s,
            is_hdr=clip.is_hdr,
            projection=projection_of([green]) if may_be_360(size) else Projection.PERSPECTIVE,
        )


def overview(source: Path, camera_option: str | None) -> Overview:
    """Damage after a file's header goes unnoticed, and keyframes are not chosen."""
    if not source.is_dir():
        return Overview(cameras=[], sequences=[], clips=[_clip_overview(source.name, source)], skipped=[], findings=[])
    catalog = with_projections(_read_headers(source), camera_option)
    findings = list(catalog.findings)
    clips = []
    for name, path in read_project(source).clips.items():
        try:
            clips.append(_clip_overview(name, path))
        except InputError as error:
            findings.append(CLIP_UNUSABLE(problem=str(error)))
    sequences = consecutive_series(catalog.photos, PhotoOptions().effort.frame_step)
    return Overview(list(_by_camera(catalog.photos)), sequences, clips, catalog.skipped, findings)
