"""Decide which of a stopped run's keyframes, features and matches can be reused.

Each is stored with a digest of its source: a text that lists all that it depends on. These texts are part of the
format of `unfinished/`, so they are spelled out here and do not follow the names in the code. They leave out gasfm's
version; `STATE_VERSION` is raised when results change.
"""

from __future__ import annotations

import hashlib
import json
import logging
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from gasfm_cli.errors import InputError
from gasfm_cli.frontend.images.catalog import Catalog
from gasfm_cli.frontend.matching_options import MatchingOptions
from gasfm_cli.frontend.video.summary import ONLY_CLIP, KeyframeSummary
from gasfm_cli.frontend.workspace import DATABASE, FRAMES, Workspace
from gasfm_cli.io.base.atomic import write_file

log = logging.getLogger(__name__)

SUMMARY_FILE = "frames.json"
SUMMARY_VERSION = 2
# Meant by a source that names no extractor and matcher. A release's brute-force matches serve as well.
UNNAMED_METHODS = ("SIFT", "coarse to fine")


def _file_digest(video: Path) -> str:
    try:
        with video.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{video}: cannot be read ({error.strerror}). Check its access rights.") from error


def keyframes_source(clips: Mapping[str, Path], step: float, all_frames: bool) -> str:
    digests = {name: _file_digest(path) for name, path in clips.items()}
    source = ascii((digests.get(ONLY_CLIP, digests), step))
    return f"{source} with all frames" if all_frames else source


def _summaries_from_version_1(notes: list[str]) -> dict[str, KeyframeSummary]:
    """Version 1 was a list of one note for the report."""
    found = re.match(r"Chose ([\d,]+) of the video's ([\d,]+) frames", notes[0])
    if found is None:
        return {}
    keyframes, frames = (int(number.replace(",", "")) for number in found.groups())
    return {ONLY_CLIP: KeyframeSummary(keyframes, frames, is_damaged="damaged" in notes[0])}


def stored_keyframes(workspace: Workspace, source: str) -> dict[str, KeyframeSummary]:
    """By clip. Empty unless the workspace holds all the frames of this source."""
    if not workspace.holds(FRAMES, source):
        return {}
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
        stored = json.loads((workspace.folder / SUMMARY_FILE).read_bytes())
        if isinstance(stored, list):
            return _summaries_from_version_1(stored)
        if stored["version"] == SUMMARY_VERSION:
            return {name: KeyframeSummary(**summary) for name, summary in stored["clips"].items()}
    return {}


def record_keyframes(workspace: Workspace, source: str, summaries: Mapping[str, KeyframeSummary]) -> None:
    clips = {name: asdict(summary) for name, summary in summaries.items()}
    write_file(workspace.folder / SUMMARY_FILE, json.dumps({"version": SUMMARY_VERSION, "clips": clips}))
    workspace.record(FRAMES, source)


def database_source(catalog: Catalog, options: MatchingOptions, gps: bool) -> str:
    photos = [(photo.image_id, photo.name, photo.digest) for photo in catalog.photos]
    effort = options.effort
    quality = (
        f"Effort(detail={effort.detail}, min_side_px={effort.min_side_px}, max_side_px={effort.max_side_px}, "
        f"max_features={effort.max_features}, num_similar={effort.num_similar}, frame_step={effort.frame_step})"
    )
    source = f"({photos!a}, {quality}, {options.seed!a}, {gps!a}, {options.camera_per_image!a})"
    methods = (options.extractor.name, options.matcher.name)
    return source if methods == UNNAMED_METHODS else f"{source} by {methods!a}"


def discard_stale_database(workspace: Workspace, source: str) -> None:
    """Keep the database of an earlier run only if it was made from this source."""
    if workspace.holds(DATABASE, source):
        return
    if workspace.database.exists():
        log.info("Discarding the features and matches of an earlier run: the photos, masks or options have changed.")
    workspace.discard(DATABASE)
    workspace.record(DATABASE, source)
