"""From a folder of photos or a video to a catalog of photos."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gasfm_cli.errors import InputError
from gasfm_cli.frontend.findings import KEYFRAMES_CHOSEN, VIDEO_DAMAGED
from gasfm_cli.frontend.images.catalog import Catalog, SkippedPhoto, read_catalog, some_of
from gasfm_cli.frontend.progress import Progress
from gasfm_cli.frontend.resume import keyframes_source, record_keyframes, stored_keyframes
from gasfm_cli.frontend.settings import PhotoOptions
from gasfm_cli.frontend.workspace import FRAMES, Workspace
from gasfm_cli.scene.findings import Finding

log = logging.getLogger(__name__)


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


def _prepare_keyframes(video: Path, workspace: Workspace, step: float, progress: Progress) -> list[Finding]:
    """Fill the workspace's folder of frames, unless an earlier run has."""
    source = keyframes_source(video, step)
    summary = stored_keyframes(workspace, source)
    if summary:
        log.info(
            "Reusing the %d keyframes that an earlier run chose from %d frames.", summary.keyframes, summary.frames
        )
    else:
        from gasfm_cli.frontend.video.keyframes import write_keyframes  # FFmpeg takes a while to load

        workspace.discard(FRAMES)
        workspace.frames.mkdir()
        summary = write_keyframes(video, workspace.frames, step, progress)
        record_keyframes(workspace, source, summary)
    chosen = KEYFRAMES_CHOSEN(keyframes=summary.keyframes, frames=summary.frames)
    return [chosen, VIDEO_DAMAGED()] if summary.is_damaged else [chosen]


def read_capture(source: Path, workspace: Workspace, options: PhotoOptions, gps: bool, progress: Progress) -> Catalog:
    """The photos of a folder, or the keyframes of a video, which are written into the workspace."""
    is_video = not source.is_dir()
    findings = _prepare_keyframes(source, workspace, options.effort.frame_step, progress) if is_video else []
    with progress("headers"):
        catalog = read_catalog(workspace.frames if is_video else source, options.masks, gps, are_frames=is_video)
    require_two_photos(source, len(catalog.photos), catalog.skipped)
    return replace(catalog, findings=[*findings, *catalog.findings], is_video=is_video)
