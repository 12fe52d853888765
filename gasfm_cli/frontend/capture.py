"""From a folder of photos or a video to the catalog and the database that a front end works on."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gasfm_cli.errors import InputError
from gasfm_cli.frontend.images.catalog import Catalog, Skipped, read_catalog, some_of
from gasfm_cli.frontend.progress import Progress
from gasfm_cli.frontend.settings import PhotoOptions
from gasfm_cli.frontend.workspace import FRAMES, Workspace
from gasfm_cli.io.base.atomic import write_file

FRAME_NOTES = "frames.json"


def check_enough(source: Path, num_usable: int, skipped: Sequence[Skipped]) -> None:
    if num_usable < 2:
        causes = some_of([f"{photo.name} ({photo.reason})" for photo in skipped], 2)
        raise InputError(
            f"{source}: holds {'one usable photo' if num_usable else 'no usable photos'}"
            f"{f', without {causes}' if causes else ''}. Give two or more of one scene, and better twenty."
        )


def _frames_of(video: Path, workspace: Workspace, step: float, progress: Progress) -> list[str]:
    """Fill the workspace's folder of frames, unless an earlier run has. Returns notes for the report."""
    from gasfm_cli.frontend.video.keyframes import write_frames  # FFmpeg takes a while to load

    try:
        with video.open("rb") as file:
            source = (hashlib.file_digest(file, "sha256").hexdigest(), step)
    except OSError as error:
        raise InputError(f"{video}: cannot be read ({error.strerror}). Check its access rights.") from error
    if not (workspace.holds(FRAMES, source) and (workspace.folder / FRAME_NOTES).exists()):
        workspace.discard(FRAMES)
        workspace.frames.mkdir()
        write_file(workspace.folder / FRAME_NOTES, json.dumps(write_frames(video, workspace.frames, step, progress)))
        workspace.record(FRAMES, source)
    return list(json.loads((workspace.folder / FRAME_NOTES).read_bytes()))


def catalog_of(source: Path, workspace: Workspace, options: PhotoOptions, gps: bool, progress: Progress) -> Catalog:
    is_video = not source.is_dir()
    notes = _frames_of(source, workspace, options.effort.frame_step, progress) if is_video else []
    with progress("headers"):
        catalog = read_catalog(workspace.frames if is_video else source, options.masks, gps)
    check_enough(source, len(catalog.photos), catalog.skipped)
    return replace(catalog, notes=[*notes, *catalog.notes], is_video=is_video)
