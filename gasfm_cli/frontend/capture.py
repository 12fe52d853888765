"""From a clip, or a folder of photos and clips, to a catalog of photos."""

from __future__ import annotations

import os
import shutil
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from gasfm_cli.errors import InputError
from gasfm_cli.frontend.clips import name_clips, read_clips
from gasfm_cli.frontend.findings import CLIP_UNUSABLE, CLIPS_EXTRACTED, MASKS_FOUND
from gasfm_cli.frontend.flight_logs import with_flight_logs
from gasfm_cli.frontend.images.catalog import Catalog, SkippedPhoto, read_catalog, skip_photo, some_of
from gasfm_cli.frontend.images.project import mask_folders_of, read_project
from gasfm_cli.frontend.progress import Progress
from gasfm_cli.frontend.settings import PhotoOptions
from gasfm_cli.frontend.video.sequences import with_sequences
from gasfm_cli.frontend.video.summary import ONLY_CLIP
from gasfm_cli.frontend.workspace import FRAMES, Workspace
from gasfm_cli.scene.findings import Finding


def require_two_photos(source: Path, num_usable: int, skipped: Sequence[SkippedPhoto]) -> None:
    if not num_usable and len(skipped) > 1 and len({photo.reason for photo in skipped}) == 1:
        first = skipped[0]
        raise InputError(f"{source}: holds no usable photos. {first.name} and all the rest: {first.finding.message}")
    if num_usable < 2:
        causes = some_of([f"{photo.name} ({photo.reason})" for photo in skipped], 2)
        raise InputError(
            f"{source}: holds {'one usable photo' if num_usable else 'no usable photos'}"
            f"{f', without {causes}' if causes else ''}. Give two or more of one scene, and better twenty."
        )


def _shifted(finding: Finding, offset: int) -> Finding:
    return replace(finding, views=tuple(image_id + offset for image_id in finding.views))


def _joined(photos: Catalog, frames: Catalog) -> Catalog:
    """The frames' image ids follow those of the photos."""
    offset = max((photo.image_id for photo in (*photos.photos, *photos.between)), default=0)
    offset = max([offset, *(photo.image_id for photo in photos.skipped)])
    return Catalog(
        photos=photos.photos + [replace(own, image_id=own.image_id + offset) for own in frames.photos],
        skipped=photos.skipped + [skip_photo(own.image_id + offset, own.name, own.finding) for own in frames.skipped],
        findings=photos.findings + [_shifted(finding, offset) for finding in frames.findings],
        between=photos.between + [replace(own, image_id=own.image_id + offset) for own in frames.between],
        has_clips=frames.has_clips,
    )


def _masks_of_clips(source: Path, clips: Collection[str], given: Path | None) -> Path | None:
    """The folder of masks, if it has a subfolder for any of the clips."""
    folders = [given] if given else mask_folders_of(source)
    return next((folder for folder in folders if any(os.path.isdir(folder / clip) for clip in clips)), None)


def _extracted_clips(clips: Mapping[str, Path], catalog: Catalog, progress: Progress) -> list[str]:
    """Those whose frames are among the photos already. A photo with a focal length in EXIF is no frame."""
    photos = [photo for photo in (*catalog.photos, *catalog.between) if photo.header.focal_px is None]
    if not clips or not photos:
        return []
    from gasfm_cli.frontend.video.extracted import is_extracted  # FFmpeg takes a while to load

    with progress("frames"):
        return [name for name, path in clips.items() if is_extracted(path, photos)]


def _read_folder(
    source: Path, workspace: Workspace, options: PhotoOptions, gps: bool, progress: Progress, may_track: bool
) -> Catalog:
    with progress("headers"):
        project = read_project(source, options.masks)
        catalog = read_catalog(source, options.masks, gps)
    if may_track:
        catalog = with_sequences(catalog, options.effort.frame_step, progress)
    if extracted := _extracted_clips(project.clips, catalog, progress):
        catalog = replace(catalog, findings=[*catalog.findings, CLIPS_EXTRACTED(names=extracted)])
    clips = name_clips({name: path for name, path in project.clips.items() if name not in extracted}, project.photos)
    if not clips:
        return catalog
    masks = _masks_of_clips(source, clips, options.masks) or (None if project.photos else options.masks)
    frames = read_clips(clips, workspace, options, masks, progress)
    frames = with_flight_logs(frames, clips) if gps else frames
    if masks and not options.masks:
        count = sum(frame.mask is not None for frame in (*frames.photos, *frames.between))
        frames = replace(frames, findings=[*frames.findings, MASKS_FOUND(count=count, folders=[f"{masks.name}/"])])
    return _joined(catalog, frames)


def read_capture(
    source: Path, workspace: Workspace, options: PhotoOptions, gps: bool, progress: Progress, may_track: bool = True
) -> Catalog:
    """The photos and clips of a folder, or one clip. The frames of clips are written into the workspace.

    Unless it `may_track`, consecutive frames in a folder are taken as photos.
    """
    if source.is_dir():
        catalog = _read_folder(source, workspace, options, gps, progress, may_track)
    else:
        catalog = read_clips({ONLY_CLIP: source}, workspace, options, options.masks, progress)
        catalog = with_flight_logs(catalog, {ONLY_CLIP: source}) if gps else catalog
    unusable = [finding for finding in catalog.findings if finding.kind == CLIP_UNUSABLE]
    if unusable and len(catalog.photos) < 2:
        raise InputError(unusable[0].figures["problem"])
    require_two_photos(source, len(catalog.photos), catalog.skipped)
    return catalog


def gather_images(catalog: Catalog, workspace: Workspace) -> Path:
    """A folder with all the images of a capture that has clips: COLMAP and the trainers read them from one place."""
    photos = [*catalog.photos, *catalog.between]
    if all(photo.path.is_relative_to(workspace.frames) for photo in photos):
        return workspace.frames
    folder = workspace.fresh_result(FRAMES)
    for photo in photos:
        target = folder / photo.name
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(photo.path, target)
    return folder
