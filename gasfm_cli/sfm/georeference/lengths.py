"""A model's scale from measured lengths between marked points."""

from __future__ import annotations

import numpy as np

OUTLIER_MEDIANS = 5.0  # times the median relative error
MIN_OUTLIER_ERROR = 0.01  # relative


def scale_from_lengths(ends: np.ndarray, lengths: np.ndarray) -> float | None:
    """The factor that brings the distances between the model's points `ends` (n, 2, 3) to `lengths` (n,).

    Long lengths count for more, and those that disagree with most others for nothing. None if no pair has a distance.
    """
    distances = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
    usable = (distances > 0) & (lengths > 0)
    if not usable.any():
        return None
    distances, lengths = distances[usable], lengths[usable]
    errors = np.abs(np.median(lengths / distances) * distances / lengths - 1)
    agree = errors <= max(OUTLIER_MEDIANS * np.median(errors), MIN_OUTLIER_ERROR)
    return float(lengths[agree] @ lengths[agree] / (lengths[agree] @ distances[agree]))
