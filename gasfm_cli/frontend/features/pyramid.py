"""Read a photo again for aligning patches, in more detail than its features were found in."""

from __future__ import annotations

import math

import cv2
import numpy as np

from gasfm_cli.frontend.features.task import FeatureTask, masked_grey
from gasfm_cli.frontend.images.pixels import UnusablePhotoError
from gasfm_cli.scene.pyramid import NUM_LEVELS, Level

DETAIL = 1.7  # about so many times the features' resolution, up to the photo's own


def _halved(level: Level) -> Level:
    """Each pixel is the mean of four, so that the image's corner stays at the origin."""
    height, width = np.floor_divide(level.grey.shape, 2).tolist()
    blurred = cv2.GaussianBlur(level.grey, (3, 3), 0)[: 2 * height, : 2 * width]
    return Level(cv2.resize(blurred, (width, height), interpolation=cv2.INTER_AREA), level.scale / 2)


def build_pyramid(task: FeatureTask) -> list[Level]:
    """Masked as for the features. Empty if the photo can no longer be read."""
    octaves = round(math.log2(task.effort.reduction(task.size) / DETAIL))  # JPEG decodes fastest by a power of two
    try:
        grey, _ = masked_grey(task, reduction=2 ** max(octaves, 0))
    except UnusablePhotoError:
        return []
    levels = [Level(grey, scale=np.divide(grey.shape[::-1], task.size))]
    while len(levels) < NUM_LEVELS:
        levels.append(_halved(levels[-1]))
    return levels
