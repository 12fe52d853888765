"""Tell whether an input is a capture or holds tracks."""

from __future__ import annotations

import logging
import os
from pathlib import Path

from gasfm_cli.errors import InputError
from gasfm_cli.frontend.images.files import RAW_SUFFIXES, is_photo, is_video, walk
from gasfm_cli.io.detect import MODEL, TRACK_FILES, locate, read_tracks

log = logging.getLogger(__name__)


def _holds_tracks(folder: Path, encoding: str | None) -> bool:
    """A file among photos may be tracks, or only a flight's log, a calibration or a photo manager's database."""
    if any(os.path.exists(folder / name) for name in (*TRACK_FILES, "database.db")):
        return True
    try:
        source = locate(folder)
    except InputError:
        return False
    if source.format is not MODEL and any(is_photo(path) or is_video(path) for path in walk(folder)):
        try:
            read_tracks(folder, encoding=encoding)
        except InputError as error:
            log.info("Using the photos, since the file beside them holds no tracks that can be read. %s", error)
            return False
    return True


def is_capture(source: Path, encoding: str | None) -> bool:
    """Whether it is a video, or a folder of photos or clips. Raises InputError for what only comes close."""
    if not os.path.isdir(source):
        if is_photo(source):
            raise InputError(f"{source}: is one photo. Give the folder that holds all the photos of the scene.")
        return is_video(source)
    if _holds_tracks(source, encoding):
        return False
    if any(is_photo(path) or is_video(path) for path in walk(source)):
        return True
    for path in walk(source):
        if path.suffix.lower() in RAW_SUFFIXES:
            raise InputError(f"{source}: holds no photos that gasfm reads. Develop raw files to JPEG or TIFF.")
    return False
