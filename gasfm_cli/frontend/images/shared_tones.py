"""Give the deep photos of each camera one mapping to 8 bits, so that colours and exported images agree."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from gasfm_cli.frontend.findings import LINEAR_PHOTOS
from gasfm_cli.frontend.images.deep import is_deep, read_deep
from gasfm_cli.frontend.images.pixels import UnusablePhotoError, opened
from gasfm_cli.frontend.images.tones import WHITE_16_BITS, Levels, Tones
from gasfm_cli.scene.findings import Finding

log = logging.getLogger(__name__)


def _deep_groups(paths: Mapping[int, Path]) -> list[list[int]]:
    """The ids of the deep photos that agree in format, mode and size."""
    groups = defaultdict(list)
    for image_id, path in paths.items():
        with suppress(UnusablePhotoError), opened(path) as image:
            if is_deep(image):
                groups[image.format, image.mode, min(image.size), max(image.size)].append(image_id)
    return list(groups.values())


def _levels(paths: list[Path]) -> Iterator[Levels]:
    """It stops at a photo that uses all 16 bits, since the rest cannot change the mapping."""
    for path in paths:
        try:
            with opened(path) as image:
                levels = read_deep(image).levels
        except UnusablePhotoError:
            continue  # whoever decodes it reports that
        yield levels
        if levels.white == WHITE_16_BITS:
            return


def shared_tones(paths: Mapping[int, Path]) -> tuple[dict[int, Tones], list[Finding]]:
    """By image id, for `decode`. Photos of 8 bits need none, and only their headers are read."""
    tones_of: dict[int, Tones] = {}
    for group in _deep_groups(paths):
        if levels := list(_levels([paths[image_id] for image_id in group])):
            tones = Tones.of(levels)
            tones_of |= dict.fromkeys(group, tones)
            curve = "are linear" if tones.is_linear else "keep their tone curve"
            log.info("%d photos of more than 8 bits have white at %g, and %s.", len(group), tones.white, curve)
    linear = sorted(image_id for image_id, tones in tones_of.items() if tones.is_linear)
    return tones_of, [LINEAR_PHOTOS(linear, count=len(linear))] if linear else []
