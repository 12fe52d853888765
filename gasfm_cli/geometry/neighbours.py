"""The nearest neighbours within a set of points."""

from __future__ import annotations

import numpy as np
import scipy

MAX_COMPARED = 1_000  # so many points are compared with each other sooner than SciPy's tree is imported


def nearest_within(points: np.ndarray, count: int) -> np.ndarray:
    """(num_points, count) the indices of the points nearest to each, nearest first. A point is its own neighbour."""
    if len(points) > MAX_COMPARED:
        return scipy.spatial.KDTree(points).query(points, range(1, count + 1))[1]
    squares = np.square(points[:, None] - points).sum(axis=2)
    return np.argsort(squares, axis=1, kind="stable")[:, :count]
