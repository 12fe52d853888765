"""Predict from a model where a photo that it left out overlaps those that it has placed."""

from __future__ import annotations

import numpy as np
import pycolmap
import scipy

MAX_GAP = 0.02  # between a match and the point that stands for it, as a share of the image's longer side


def carried_over(reconstruction: pycolmap.Reconstruction, xy: np.ndarray, source_id: int, target_id: int) -> np.ndarray:
    """(num_pixels, 2) about where the pixels `xy` of one placed photo lie in another; NaN where that is not known.

    Each pixel takes the place of the nearest of the model's points that its photo sees.
    """
    source = reconstruction.image(source_id)
    target = reconstruction.image(target_id)
    source_camera = reconstruction.camera(source.camera_id)
    target_camera = reconstruction.camera(target.camera_id)
    observations = source.get_observation_points2D()
    seen_xy = np.array([observation.xy for observation in observations]).reshape(-1, 2)
    max_gap_px = MAX_GAP * max(source_camera.width, source_camera.height)
    gaps_px, nearest = scipy.spatial.KDTree(seen_xy).query(xy, distance_upper_bound=max_gap_px)
    size = (target_camera.width, target_camera.height)
    predicted = np.full((len(xy), 2), np.nan)
    for i in np.flatnonzero(np.isfinite(gaps_px)):
        pixel = target.project_point(reconstruction.point3D(observations[nearest[i]].point3D_id).xyz)
        if pixel is not None and ((pixel > 0) & (pixel < size)).all():
            predicted[i] = pixel
    return predicted
