"""Equirectangular panoramas: where a photo lies on the sphere, and perspective views of it.

As in COLMAP's EQUIRECTANGULAR model, z points at the middle of the full panorama, x to the right of it, and y down.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import cv2
import numpy as np
from PIL import Image

from gasfm_cli.frontend.images.xmp import Xmp

SHAPE_TOLERANCE = 0.01  # of an aspect ratio
MAX_FULL_WIDTH_PX = 2**20


def rays_from_pixels(xy: np.ndarray, full_size: tuple[float, float]) -> np.ndarray:
    """(..., 3) unit rays of (..., 2) pixels of a full panorama."""
    east = (xy[..., 0] / full_size[0] - 0.5) * 2 * np.pi
    down = (xy[..., 1] / full_size[1] - 0.5) * np.pi
    return np.stack([np.cos(down) * np.sin(east), np.sin(down), np.cos(down) * np.cos(east)], axis=-1)


def pixels_from_rays(rays: np.ndarray, full_size: tuple[float, float]) -> np.ndarray:
    """The inverse of `rays_from_pixels`. The rays may have any length."""
    east = np.arctan2(rays[..., 0], rays[..., 2])
    down = np.arctan2(rays[..., 1], np.hypot(rays[..., 0], rays[..., 2]))
    return np.stack([(east / (2 * np.pi) + 0.5) * full_size[0], (down / np.pi + 0.5) * full_size[1]], axis=-1)


def view_from_sphere(east_deg: float, down_deg: float) -> np.ndarray:
    """(3, 3) the rotation of a view with level rows that looks in this direction."""
    east = math.radians(east_deg)
    down = math.radians(down_deg)
    right = np.array([math.cos(east), 0, -math.sin(east)])
    forward = np.array([math.cos(down) * math.sin(east), math.sin(down), math.cos(down) * math.cos(east)])
    return np.stack([right, np.cross(forward, right), forward])


CUBE_FACES_DEG = {  # how far east and down each looks
    "front": (0, 0),
    "right": (90, 0),
    "back": (180, 0),
    "left": (-90, 0),
    "up": (0, -90),
    "down": (0, 90),
}


@dataclass(frozen=True)
class Panorama:
    """A photo's place in the full panorama of 360° x 180°, all in the photo's pixels."""

    size: tuple[int, int]  # of the photo
    full_size: tuple[int, int]  # of its camera
    corner: tuple[float, float] = (0.0, 0.0)  # the photo's top left in the full panorama

    @classmethod
    def whole(cls, size: tuple[int, int]) -> Panorama:
        return cls(size, size)

    @property
    def is_closed(self) -> bool:
        """Whether its left and right edges meet."""
        return self.size[0] == self.full_size[0]

    @property
    def focal_px(self) -> float:
        """Of a perspective view with the same detail at its centre."""
        return self.full_size[0] / (2 * math.pi)

    def to_photo(self, xy: np.ndarray) -> np.ndarray:
        """From (..., 2) pixels of the full panorama. A partial one may cross the seam."""
        shifted = xy - np.array(self.corner, xy.dtype)
        shifted[..., 0] %= self.full_size[0]
        return shifted

    def covers(self, rays: np.ndarray) -> np.ndarray:
        xy = self.to_photo(pixels_from_rays(rays, self.full_size))
        return (xy[..., 0] <= self.size[0]) & (xy[..., 1] >= 0) & (xy[..., 1] <= self.size[1])

    def source_map(self, rays: np.ndarray, scale: tuple[float, float] = (1, 1)) -> np.ndarray:
        """For `cv2.remap`, where each of (height, width, 3) rays lies in the photo, once that is resized by `scale`."""
        xy = self.to_photo(pixels_from_rays(rays, self.full_size)) * np.array(scale, np.float32) - 0.5
        xy[..., 1] = xy[..., 1].clip(1, self.size[1] * scale[1] - 2)  # BORDER_WRAP would join the two poles
        return xy.astype(np.float32, copy=False)

    @property
    def border(self) -> int:
        """The border mode for `cv2.remap`."""
        return cv2.BORDER_WRAP if self.is_closed else cv2.BORDER_REPLICATE


def view_rays(rotation: np.ndarray, focal_px: float, size: tuple[int, int]) -> np.ndarray:
    """(height, width, 3) the rays of a centred pinhole's pixels, in the frame of the sphere."""
    x, y = ((np.arange(side, dtype=np.float32) + 0.5 - side / 2) / np.float32(focal_px) for side in size)
    right, down, forward = rotation.astype(np.float32)
    return x[None, :, None] * right + y[:, None, None] * down + forward


def from_gpano(xmp: Xmp, size: tuple[int, int]) -> Panorama | None:
    """From the tags of Google's Photo Sphere in an XMP packet. None unless they describe a photo of this size.

    Editors keep the tags when they resize a photo, which is harmless, and when they crop it, which makes them wrong.
    """
    if (xmp.text("GPano:ProjectionType") or "").lower() != "equirectangular":
        return None
    try:
        cropped = np.array(
            [float(xmp.text(f"GPano:CroppedAreaImage{side}Pixels") or "") for side in ("Width", "Height")]
        )
        full_width = float(xmp.text("GPano:FullPanoWidthPixels") or "")
        full = np.array([full_width, float(xmp.text("GPano:FullPanoHeightPixels") or full_width / 2)])
        corner = np.array([float(xmp.text(f"GPano:CroppedArea{side}Pixels") or 0) for side in ("Left", "Top")])
    except ValueError:  # a size is missing, or is no number
        return Panorama.whole(size) if abs(size[0] / size[1] / 2 - 1) < SHAPE_TOLERANCE else None
    if not (np.isfinite([cropped, full, corner]).all() and (cropped >= 1).all() and (cropped <= full).all()):
        return None
    scale = size / cropped
    is_inside = 0 <= corner[1] <= full[1] - cropped[1] + 1
    if abs(scale[0] / scale[1] - 1) > SHAPE_TOLERANCE or not is_inside or (full * scale).max() > MAX_FULL_WIDTH_PX:
        return None
    width, height = np.round(full * scale).astype(int).tolist()
    left, top = (corner * scale).tolist()
    return Panorama(size, (width, height), (left, top))


def panorama_in(image: Image.Image) -> Panorama:
    """For a photo whose camera is spherical: as its tags place it, or else whole."""
    return from_gpano(Xmp.of(image), image.size) or Panorama.whole(image.size)
