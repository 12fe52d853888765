"""The two means of a model's reprojection errors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pycolmap


class MeanErrors(NamedTuple):
    """None if there is no point to measure."""

    over_points_px: float | None = None  # each point counts once, as in COLMAP
    over_observations_px: float | None = None  # as in papers


def mean_errors(model: pycolmap.Reconstruction) -> MeanErrors:
    """From the errors that its points hold, which `update_point_3d_errors` brings up to date."""
    errors, lengths = np.reshape([(point.error, point.track.length()) for point in model.points3D.values()], (-1, 2)).T
    usable = (errors < 1e100) & (lengths > 0)  # COLMAP's value for a point behind a camera is the largest number
    if not usable.any():
        return MeanErrors()
    return MeanErrors(float(errors[usable].mean()), float(np.average(errors[usable], weights=lengths[usable])))
