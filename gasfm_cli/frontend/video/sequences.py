"""Recognise the consecutive frames of a video in a folder of photos, and choose keyframes among them."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePosixPath

import cv2
import numpy as np

from gasfm_cli.frontend.findings import FRAMES_RECOGNISED
from gasfm_cli.frontend.images.catalog import Catalog, FramePlace, Photo
from gasfm_cli.frontend.images.files import MIN_SEQUENCE_FRAMES
from gasfm_cli.frontend.images.pixels import UnusablePhotoError, decode
from gasfm_cli.frontend.progress import Progress
from gasfm_cli.frontend.video.motion import (
    MIN_CORNERS,
    PREVIEW_SIDE_PX,
    FrameMeasure,
    MotionMeter,
    find_corners,
    follow_corners,
    preview_size,
)
from gasfm_cli.frontend.video.selection import EARLIEST, MIN_KEYFRAMES, choose_keyframes
from gasfm_cli.frontend.workers.local import open_workers

log = logging.getLogger(__name__)

NUM_SAMPLED_PAIRS = 15
FOLLOWED_SHARE = 0.6  # of the corners, which must move too little for the next frame to be a keyframe
MAX_ROUND_TRIP_PX = 1.0
FRAMES_PER_KEYFRAME = 5  # at least, on average
MAX_WIDENING = 2.0  # of the step, to reach that


def read_preview(photo: Photo) -> np.ndarray | None:
    try:
        grey = decode(photo.path, color=False, reduction=max(max(photo.header.size) / PREVIEW_SIDE_PX, 1)).values
    except UnusablePhotoError:
        return None
    return cv2.resize(np.ascontiguousarray(grey), preview_size(photo.header.size), interpolation=cv2.INTER_AREA)


def _follows_closely(first: Photo, second: Photo, step: float) -> bool:
    """A corner counts only if it can be followed back, since unrelated pictures give small shifts too."""
    before = read_preview(first)
    after = read_preview(second)
    if before is None or after is None or len(corners := find_corners(before)) < MIN_CORNERS:
        return False
    moved = follow_corners(before, after, corners)
    back = follow_corners(after, before, np.nan_to_num(moved))
    is_close = np.linalg.norm(moved - corners, axis=1) < EARLIEST * step * PREVIEW_SIDE_PX
    return bool(np.mean(is_close & (np.linalg.norm(back - corners, axis=1) < MAX_ROUND_TRIP_PX)) >= FOLLOWED_SHARE)


def _are_consecutive(photos: Sequence[Photo], step: float) -> bool:
    """Whether most of a few sampled neighbours follow closely. It stops as soon as the majority is certain."""
    verdicts: list[bool] = []
    for i in np.linspace(0, len(photos) - 2, NUM_SAMPLED_PAIRS).astype(int).tolist():
        verdicts.append(_follows_closely(photos[i], photos[i + 1], step))
        if 2 * verdicts.count(verdicts[-1]) > NUM_SAMPLED_PAIRS:
            break
    log.info("%d of %d sampled photos are followed closely by the next, as in a video.", sum(verdicts), len(verdicts))
    return verdicts[-1]


def _widened(step: float, measures: Sequence[FrameMeasure]) -> float:
    """Where the camera moves fast, the usual step would make a keyframe of every second or third frame."""
    per_frame = measures[-1].travel / len(measures)
    mean_gap = (EARLIEST + 1) / 2  # between keyframes, in steps
    return float(np.clip(FRAMES_PER_KEYFRAME * per_frame / mean_gap, step, MAX_WIDENING * step))


def _keyframes(photos: Sequence[Photo], step: float, progress: Progress) -> list[int]:
    """Indices into `photos`. Those that cannot be read count too, so that they are reported as any photo is."""
    meter = MotionMeter()
    measures = []
    unreadable = []
    with open_workers(None) as workers, progress("frames", len(photos)):
        for index, preview in enumerate(workers.map(read_preview, photos)):
            if preview is None:
                unreadable.append(index)
            else:
                measures.append(meter.measure(index, preview))
            progress.advance()
    return choose_keyframes(measures, _widened(step, measures)) + unreadable


def _series(photos: Sequence[Photo]) -> list[list[Photo]]:
    """The long runs of photos with one folder and size. A focal length in EXIF, or GPano tags, show a still camera."""
    series = defaultdict(list)
    for photo in photos:
        if photo.header.focal_px is None and photo.header.panorama is None:
            series[PurePosixPath(photo.name).parent, photo.header.size].append(photo)
    return [own for own in series.values() if len(own) >= MIN_SEQUENCE_FRAMES]


def consecutive_series(photos: Sequence[Photo], step: float) -> list[list[Photo]]:
    return [series for series in _series(photos) if _are_consecutive(series, step)]


def with_sequences(catalog: Catalog, step: float, progress: Progress) -> Catalog:
    """The catalog with each series of consecutive frames split into keyframes and the frames between them."""
    for series in consecutive_series(catalog.photos, step):
        chosen = {series[index].image_id for index in _keyframes(series, step, progress)}
        if len(chosen) < MIN_KEYFRAMES / 2:
            log.info("That is too few, as with a small subject before a still backdrop, so all are taken as photos.")
            continue
        clip = series[0].name
        frames = {photo.image_id: replace(photo, frame=FramePlace(clip, index)) for index, photo in enumerate(series)}
        photos = [frames.get(photo.image_id, photo) for photo in catalog.photos]
        finding = FRAMES_RECOGNISED(first=series[0].name, frames=len(series), keyframes=len(chosen))
        catalog = replace(catalog, photos=photos, findings=[*catalog.findings, finding])
        catalog = catalog.with_between(frames.keys() - chosen)
    return catalog
