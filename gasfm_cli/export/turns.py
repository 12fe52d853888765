"""Tell from a model's colours which way round a photo fits its camera.

Tools that resize photos often apply the orientation tag and drop it. The header then no longer says how the photo lay
when the model was made, and after half a turn even its shape is the same.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pycolmap

from gasfm_cli.frontend.images.pixels import decode

MAX_POINTS = 300
MIN_POINTS = 30
SAMPLED_SIDE_PX = 700
MIN_CORRELATION = 0.7  # between the points' brightness and the photo's, to overrule a header
MIN_LEAD = 0.3  # of that correlation, over every other way round


@dataclass(frozen=True, eq=False)
class SeenPoints:
    """Some of the points that an image observes."""

    xy: np.ndarray  # (count, 2) as shares of the camera's width and height
    brightness: np.ndarray  # (count,)

    @classmethod
    def of(cls, model: pycolmap.Reconstruction, image: pycolmap.Image) -> SeenPoints:
        camera = model.camera(image.camera_id)
        indices = image.get_observation_point2D_idxs()
        observed = [image.point2D(index) for index in indices[:: len(indices) // MAX_POINTS + 1]]
        xy = np.reshape([point.xy for point in observed], (-1, 2)) / (camera.width, camera.height)
        colors = np.reshape([model.point3D(point.point3D_id).color for point in observed], (-1, 3))
        return cls(np.nan_to_num(xy).clip(0, 1), colors.mean(axis=1))

    def correlation(self, pixels: np.ndarray) -> float:
        """With RGB pixels in the camera's frame, at any size."""
        size = np.array(pixels.shape[1::-1])
        x, y = np.minimum((self.xy * size).astype(int), size - 1).T
        sampled = pixels[y, x].mean(axis=1)
        return float(np.corrcoef(sampled, self.brightness)[0, 1]) if np.ptp(sampled) else 0.0


def turns_by_color(path: Path, side_px: int, seen: SeenPoints, candidates: list[int]) -> int | None:
    """The quarter turns, among `candidates`, that plainly give the points their colours. Raises UnusablePhotoError."""
    if len(candidates) < 2 or len(seen.brightness) < MIN_POINTS or not np.ptp(seen.brightness):
        return None
    pixels = decode(path, color=True, reduction=max(side_px / SAMPLED_SIDE_PX, 1)).values
    correlations = [seen.correlation(np.rot90(pixels, turns)) for turns in candidates]
    second, best = sorted(correlations)[-2:]
    return candidates[correlations.index(best)] if best > max(MIN_CORRELATION, second + MIN_LEAD) else None
