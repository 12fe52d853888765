"""Tell whether an input is a capture or holds tracks. Where a folder has both, a finding names the choice."""

from __future__ import annotations

import logging
import os
from dataclasses import dataclass
from pathlib import Path

from gasfm_cli.errors import InputError
from gasfm_cli.frontend.images.files import RAW_SUFFIXES, image_name, is_photo, is_video, walk
from gasfm_cli.io.detect import MODEL, TRACK_FILES, locate, read_tracks
from gasfm_cli.jobs.findings import PHOTOS_PASSED_OVER, TRACKS_PASSED_OVER
from gasfm_cli.scene.findings import Finding

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class InputChoice:
    is_capture: bool  # a video, or a folder of photos or clips
    findings: tuple[Finding, ...] = ()


def _first_picture(folder: Path) -> Path | None:
    """A photo or a clip, from images/ if that has one."""
    places = filter(os.path.isdir, (folder / "images", folder))
    return next((path for place in places for path in walk(place) if is_photo(path) or is_video(path)), None)


def _why_unreadable(folder: Path, encoding: str | None) -> InputError | None:
    try:
        read_tracks(folder, encoding=encoding)
    except InputError as error:
        return error
    return None


def _choose_beside(picture: Path, folder: Path, encoding: str | None, has_photo_options: bool) -> InputChoice:
    """Tracks come first. But a file among photos may be only a flight's log, a calibration or a model's poses."""
    has_usual_name = any(os.path.exists(folder / name) for name in (*TRACK_FILES, "database.db"))
    try:
        source = locate(folder)
    except InputError:
        return InputChoice(is_capture=has_photo_options or not has_usual_name)  # reading it raises the error again
    is_model = source.format is MODEL
    name = f"{image_name(source.path.parent, folder)}/" if is_model else image_name(source.path, folder)
    if has_photo_options and (is_model or has_usual_name):
        return InputChoice(True, (TRACKS_PASSED_OVER(name=name, why="an option for photos was given"),))
    if (is_model or not has_usual_name) and (error := _why_unreadable(folder, encoding)):
        log.info("Using the photos, since the file beside them holds no tracks that can be read. %s", error)
        findings = (TRACKS_PASSED_OVER(name=name, why="it holds no tracks that can be read"),)
        return InputChoice(True, findings if is_model else ())
    return InputChoice(False, (PHOTOS_PASSED_OVER(name=name, picture=image_name(picture, folder)),))


def choose_input(source: Path, encoding: str | None, has_photo_options: bool = False) -> InputChoice:
    """Raises InputError for what only comes close to a capture."""
    if not os.path.isdir(source):
        if is_photo(source):
            raise InputError(f"{source}: is one photo. Give the folder that holds all the photos of the scene.")
        return InputChoice(is_capture=is_video(source))
    if picture := _first_picture(source):
        return _choose_beside(picture, source, encoding, has_photo_options)
    try:
        locate(source)
    except InputError:
        if any(path.suffix.lower() in RAW_SUFFIXES for path in walk(source)):
            raise InputError(
                f"{source}: holds no photos that gasfm reads. Develop raw files to JPEG or TIFF."
            ) from None
    return InputChoice(is_capture=False)
