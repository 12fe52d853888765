"""Give the frames of a drone's clip the positions in the subtitles beside it."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.frontend.findings import FLIGHT_LOG_UNUSABLE
from gasfm_cli.frontend.images.catalog import Catalog, Photo
from gasfm_cli.io.survey.flight_log import find_flight_log, read_flight_log
from gasfm_cli.scene.survey import Triple

log = logging.getLogger(__name__)


def _at(photo: Photo, position: Triple | None) -> Photo:
    """The digest covers the position, as it covers a photo's EXIF, so that a run does not resume with stale ones."""
    if position is None:
        return photo
    digest = hashlib.sha256(f"{photo.digest} {position}".encode()).hexdigest()
    return replace(photo, header=replace(photo.header, position=position), digest=digest)


def with_flight_logs(catalog: Catalog, clips: Mapping[str, Path]) -> Catalog:
    """`catalog` holds the frames of `clips`. The user has not named the subtitles, so bad ones stop no run."""
    positions: dict[int, Triple | None] = {}
    findings = list(catalog.findings)
    for name, clip in clips.items():
        path = find_flight_log(clip)
        try:
            flight = read_flight_log(path) if path else None
        except InputError as error:
            findings.append(FLIGHT_LOG_UNUSABLE(problem=str(error)))
            continue
        if path and flight:
            frames = {photo.image_id: photo.frame for photo in catalog.photos if photo.frame}
            times_s = {
                key: frame.time_s for key, frame in frames.items() if frame.clip == name and frame.time_s is not None
            }
            places = flight.positions_at(np.array(list(times_s.values()), float))
            positions.update(zip(times_s, places, strict=True))
            log.info("%s gives a position to %d of %d keyframes.", path.name, sum(map(bool, places)), len(places))
    photos = [_at(photo, positions.get(photo.image_id)) for photo in catalog.photos]
    return replace(catalog, photos=photos, findings=findings)
