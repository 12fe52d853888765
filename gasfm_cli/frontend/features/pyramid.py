"""Read a photo again for aligning patches, in more detail than its features were found in."""

from __future__ import annotations

import math

import cv2
import numpy as np

from gasfm_cli.frontend.features.task import FeatureTask, masked_grey
from gasfm_cli.frontend.images.pixels import UnusablePhotoError
from gasfm_cli.scene.pyramid import NUM_LEVELS, Level

DETAIL = 1.7  # about so many times the features' resolution, up to the photo's own
BINOMIAL = np.array([1, 3, 3, 1], np.float32) / 8


def _halved(level: Level) -> Level:
    """The filter is even, so that the image's corner stays at the origin."""
    blurred = cv2.sepFilter2D(level.grey, -1, BINOMIAL, BINOMIAL, anchor=(1, 1))
    return Level(np.ascontiguousarray(blurred[::2, ::2]), level.scale / 2)


def build_pyramid(task: FeatureTask) -> list[Level]:
    """Masked as for the features. Empty if the photo can no longer be read."""
    octaves = round(math.log2(task.effort.reduction(task.size) / DETAIL))  # JPEG decodes fastest by a power of two
    try:
        grey, _ = masked_grey(task, reduction=2 ** max(octaves, 0))
    except UnusablePhotoError:
        return []
    levels = [Level(grey.astype(np.float32), scale=np.divide(grey.shape[::-1], task.size))]
    while len(levels) < NUM_LEVELS:
        levels.append(_halved(levels[-1]))
    return levels
