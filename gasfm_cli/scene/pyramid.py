"""A photo's grey values at a few resolutions, as the front end hands them to the solver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

NUM_LEVELS = 2


@dataclass(frozen=True, eq=False)
class Level:
    grey: np.ndarray  # (height, width) uint8, contiguous
    scale: np.ndarray  # (2,) its pixels per pixel of the photo, along x and y


# By image id, NUM_LEVELS levels from the finest on; none if the photo cannot be read. Several threads call it at once.
Pyramids = Callable[[int], list[Level]]
