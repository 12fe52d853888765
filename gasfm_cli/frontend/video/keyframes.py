"""Write a clip's keyframes, or all its frames, as JPEGs. Only a few frames are held in memory at a time."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import av
import numpy as np
from PIL import Image

from gasfm_cli.errors import InputError
from gasfm_cli.frontend.progress import Progress
from gasfm_cli.frontend.video.decoding import Decoder, open_clip
from gasfm_cli.frontend.video.edits import find_spoilt
from gasfm_cli.frontend.video.motion import FrameMeasure, MotionMeter
from gasfm_cli.frontend.video.selection import KeyframeChooser, choose_keyframes
from gasfm_cli.frontend.video.summary import KeyframeSummary, frame_name
from gasfm_cli.frontend.workers.local import open_workers

log = logging.getLogger(__name__)

JPEG_QUALITY = 95

IndexedFrame = tuple[int, av.VideoFrame]


def _save(decoder: Decoder, folder: Path, indexed: IndexedFrame) -> int:
    index, frame = indexed
    Image.fromarray(decoder.rgb(frame)).save(folder / frame_name(index), quality=JPEG_QUALITY)
    return index


def _save_all(decoder: Decoder, folder: Path, frames: Iterator[IndexedFrame]) -> set[int]:
    """On other threads, while this one decodes. Returns the frames' indices."""
    with open_workers(None) as workers:
        return set(workers.map(partial(_save, decoder, folder), frames))


def _measure(decoder: Decoder, measures: list[FrameMeasure], progress: Progress) -> Iterator[IndexedFrame]:
    """Each frame, once its measure has been appended to `measures`."""
    meter = MotionMeter()
    for index, frame in enumerate(decoder.frames()):
        measures.append(meter.measure(index, decoder.preview(frame)))
        yield index, frame
        progress.advance()


def _likely_keyframes(
    frames: Iterator[IndexedFrame], measures: list[FrameMeasure], step: float
) -> Iterator[IndexedFrame]:
    """They are the final ones unless the clip turns out to be short or edited, so most clips are decoded once."""
    chooser = KeyframeChooser(step)
    candidate = None
    for index, frame in frames:
        if chooser.add(measures[index]) and candidate:
            yield candidate
        if chooser.candidate is measures[index]:
            candidate = index, frame
    if chooser.candidate and candidate:
        yield candidate


def _without_spoilt(measures: list[FrameMeasure], duration_s: float) -> list[FrameMeasure]:
    is_spoilt = find_spoilt(measures, rate=(len(measures) - 1) / duration_s if duration_s else 1.0)
    if is_spoilt.any():
        edges = np.flatnonzero(np.diff(is_spoilt, prepend=False, append=False)).reshape(-1, 2)
        spans = ", ".join(f"{start} to {end - 1}" for start, end in edges.tolist())
        log.info("Passed over the frames %s, which are titles, blank or faded.", spans)
    return [measure for measure in measures if not is_spoilt[measure.index]]


def write_keyframes(
    video: Path, folder: Path, step: float, progress: Progress, all_frames: bool = False
) -> KeyframeSummary:
    """Write the keyframes into the empty `folder`, and with `all_frames` also the usable frames between them.

    `step` is the motion between keyframes, as a share of their longer side.
    """
    measures: list[FrameMeasure] = []
    with open_clip(video) as decoder, progress("frames", decoder.expected_frames):
        frames = _measure(decoder, measures, progress)
        written = _save_all(decoder, folder, frames if all_frames else _likely_keyframes(frames, measures, step))
        lens = decoder.lens
    if not measures:
        raise InputError(f"{video}: none of its frames can be decoded. Get an intact copy.")
    usable = _without_spoilt(measures, decoder.times_s[-1])
    keyframes = set(choose_keyframes(usable, step))
    if len(keyframes) < 2:
        raise InputError(
            f"{video}: the picture does not move, or shows no detail. "
            "Film while you walk round the subject, in good light."
        )
    wanted = {measure.index for measure in usable} if all_frames else keyframes
    for index in written - wanted:
        (folder / frame_name(index)).unlink()
    if missing := wanted - written:
        with open_clip(video) as again, progress("frames"):
            _save_all(again, folder, (indexed for indexed in enumerate(again.frames()) if indexed[0] in missing))
    return KeyframeSummary(
        keyframes=len(keyframes),
        frames=len(measures),
        is_damaged=decoder.is_damaged,
        spoilt=len(measures) - len(usable),
        between=sorted(wanted - keyframes),
        times_s=[round(time_s, 6) for time_s in decoder.times_s],
        lens=lens,
    )
