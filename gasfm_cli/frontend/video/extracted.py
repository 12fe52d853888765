"""Tell whether a folder's photos were extracted from a clip that lies beside them, as in many trainers' projects."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.frontend.images.catalog import Photo
from gasfm_cli.frontend.video.decoding import open_clip
from gasfm_cli.frontend.video.display import as_displayed
from gasfm_cli.frontend.video.motion import unit_thumbnail
from gasfm_cli.frontend.video.sequences import read_preview

log = logging.getLogger(__name__)

NUM_SAMPLED = 24
MIN_EXTRACTED = 12  # fewer photos cannot stand in for the clip
SAME_CORRELATION = 0.99  # of two thumbnails
SHAPE_TOLERANCE = 0.03  # of the aspect ratio


def _best_correlations(clip: Path, photos: Sequence[Photo]) -> np.ndarray:
    """Of each photo with any frame. The clip is decoded only if a photo has its shape."""
    best = np.zeros(len(photos))
    with open_clip(clip) as decoder:
        frames = decoder.frames()
        first = next(frames, None)
        if first is None:
            return best
        height, width = decoder.rgb(first).shape[:2]
        shapes = np.array([np.divide(*photo.header.size) for photo in photos]) * height / width
        previews = {i: read_preview(photos[i]) for i in np.flatnonzero(abs(shapes - 1) < SHAPE_TOLERANCE).tolist()}
        thumbnails = {i: unit_thumbnail(preview) for i, preview in previews.items() if preview is not None}
        if not thumbnails:
            return best
        alike = list(thumbnails)
        stacked = np.array(list(thumbnails.values()))
        for frame in frames:
            best[alike] = np.maximum(best[alike], stacked @ unit_thumbnail(as_displayed(decoder.preview(frame), frame)))
    return best


def is_extracted(clip: Path, photos: Sequence[Photo]) -> bool:
    """Whether enough of the `photos` are frames of the clip."""
    sampled = photos[:: len(photos) // NUM_SAMPLED + 1]
    with suppress(InputError):  # reading its keyframes reports that
        count = int((_best_correlations(clip, sampled) > SAME_CORRELATION).sum())
        log.info("%d of %d sampled photos are frames of %s.", count, len(sampled), clip.name)
        return count >= 2 and count * len(photos) >= MIN_EXTRACTED * len(sampled)
    return False
