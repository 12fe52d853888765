"""Write the frames of one clip or several into the workspace, and make a catalog of them."""

from __future__ import annotations

import logging
import os
import shutil
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from pathlib import Path, PurePosixPath

from gasfm_cli.errors import InputError
from gasfm_cli.frontend.findings import (
    CLIP_KEYFRAMES_CHOSEN,
    CLIP_UNUSABLE,
    FRAMES_SPOILT,
    KEYFRAMES_CHOSEN,
    VIDEO_DAMAGED,
)
from gasfm_cli.frontend.images.catalog import Catalog, FramePlace, Photo, read_catalog
from gasfm_cli.frontend.images.footage import recording_of
from gasfm_cli.frontend.progress import Progress
from gasfm_cli.frontend.resume import keyframes_source, record_keyframes, stored_keyframes
from gasfm_cli.frontend.settings import PhotoOptions
from gasfm_cli.frontend.video.summary import ONLY_CLIP, KeyframeSummary
from gasfm_cli.frontend.workspace import FRAMES, Workspace
from gasfm_cli.scene.findings import Finding

log = logging.getLogger(__name__)


def name_clips(clips: Mapping[str, Path], photos: Collection[str]) -> dict[str, Path]:
    """By the folder that their frames get: the clip's path without its suffix, unless that name is taken."""
    if len(clips) == 1 and not photos:
        return {ONLY_CLIP: next(iter(clips.values()))}
    stems = {name: os.path.splitext(name)[0] for name in clips}
    folders = {str(parent) for name in (*photos, *clips) for parent in PurePosixPath(name).parents}
    uses = Counter(name.casefold() for name in (*stems.values(), *folders, *photos))
    return {stems[name] if uses[stems[name].casefold()] == 1 else name: path for name, path in clips.items()}


def _write_frames(
    clips: Mapping[str, Path], workspace: Workspace, options: PhotoOptions, progress: Progress
) -> tuple[dict[str, KeyframeSummary], list[Finding]]:
    """Unless an earlier run has. The findings are about the clips that cannot be used."""
    step = options.effort.frame_step
    source = keyframes_source(clips, step, options.all_frames)
    summaries = stored_keyframes(workspace, source)
    if summaries.keys() == clips.keys():
        log.info(
            "Reusing the %d keyframes that an earlier run chose.", sum(own.keyframes for own in summaries.values())
        )
        return summaries, []
    from gasfm_cli.frontend.video.keyframes import write_keyframes  # FFmpeg takes a while to load

    workspace.discard(FRAMES)
    summaries = {}
    findings = []
    for name, path in clips.items():
        folder = workspace.frames / name
        folder.mkdir(parents=True)
        try:
            summaries[name] = write_keyframes(path, folder, step, progress, options.all_frames)
        except InputError as error:
            if name == ONLY_CLIP:
                raise
            shutil.rmtree(folder)
            findings.append(CLIP_UNUSABLE(problem=str(error)))
    record_keyframes(workspace, source, summaries)
    return summaries, findings


def _findings(name: str, path: Path, summary: KeyframeSummary) -> Iterator[Finding]:
    if name == ONLY_CLIP:
        yield KEYFRAMES_CHOSEN(keyframes=summary.keyframes, frames=summary.frames)
    else:
        yield CLIP_KEYFRAMES_CHOSEN(clip=name, keyframes=summary.keyframes, frames=summary.frames)
    if summary.spoilt:
        yield FRAMES_SPOILT(file=path.name, count=summary.spoilt)
    if summary.is_damaged:
        yield VIDEO_DAMAGED(file=path.name)


def _as_frame(photo: Photo, summaries: Mapping[str, KeyframeSummary]) -> Photo:
    """Clips share a camera only if they are one recording, or their tags name the same device, lens and zoom."""
    clip, _, file = photo.name.rpartition("/")
    index = int(PurePosixPath(file).stem)
    summary = summaries[clip]
    header = replace(photo.header, camera=("lens", summary.lens) if summary.lens else ("clip", recording_of(clip)))
    return replace(photo, header=header, frame=FramePlace(clip, index, summary.time_of(index)))


def read_clips(
    clips: Mapping[str, Path], workspace: Workspace, options: PhotoOptions, masks: Path | None, progress: Progress
) -> Catalog:
    """`clips` are named by `name_clips`."""
    summaries, findings = _write_frames(clips, workspace, options, progress)
    for name, summary in summaries.items():
        findings.extend(_findings(name, clips[name], summary))
    with progress("headers"):
        catalog = read_catalog(workspace.frames, masks, gps=False, are_frames=True)
    frames = [_as_frame(photo, summaries) for photo in catalog.photos]
    between = {(name, index) for name, summary in summaries.items() for index in summary.between}
    catalog = replace(catalog, photos=frames, findings=[*findings, *catalog.findings], has_clips=bool(summaries))
    return catalog.with_between(
        {photo.image_id for photo in frames if photo.frame and (photo.frame.clip, photo.frame.index) in between}
    )
