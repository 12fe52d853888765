"""The markers that were found in a photo. The solver reads them too, so this file imports no image library."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Detections:
    """The markers in one photo. An id may occur twice."""

    ids: np.ndarray  # (num_markers,)
    corners: np.ndarray  # (num_markers, 4, 2) in COLMAP's pixels, clockwise from the marker's top left

    @classmethod
    def none(cls) -> Detections:
        return cls(np.zeros(0, int), np.zeros((0, 4, 2)))

    def __getitem__(self, keep: np.ndarray) -> Detections:
        return Detections(self.ids[keep], self.corners[keep])
