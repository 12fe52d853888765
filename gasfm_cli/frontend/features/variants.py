"""Changed copies of a photo, in which an extractor finds features that it misses in the photo itself."""

from __future__ import annotations

import math
from dataclasses import dataclass

import cv2
import numpy as np

from gasfm_cli.frontend.features.extractor import FeatureExtractor, Features

CONTRAST_WINDOW_PX = 8.0  # the sigma of the window in which contrast is measured
NOISE_LEVEL = 2.0  # in grey levels; fainter texture is not raised to the full contrast
FULL_CONTRAST = 50.0  # a standard deviation, in grey levels
BLUR_PX = 0.6  # that a sharp photo has, and that a squeezed copy needs against aliasing
BORDER_PX = 4  # of a squeezed copy, where the photo's edge would make features


def _with_even_contrast(grey: np.ndarray) -> np.ndarray:
    """Faint texture becomes as strong as the rest, so that it passes the extractor's threshold."""
    values = grey.astype(np.float32)
    detail = values - cv2.GaussianBlur(values, (0, 0), CONTRAST_WINDOW_PX)
    contrast = np.sqrt(cv2.GaussianBlur(detail**2, (0, 0), CONTRAST_WINDOW_PX) + NOISE_LEVEL**2)
    return (128 + FULL_CONTRAST * detail / contrast).clip(0, 255).astype(np.uint8)


def _squeeze(tilt: float, direction: np.ndarray) -> np.ndarray:
    """(2, 2) that shortens `direction` by `tilt`. It keeps rows level, which leaves the least empty canvas."""
    squared = np.eye(2) - (1 - tilt**-2) * np.outer(direction, direction)
    return np.linalg.cholesky(squared).T


def _blurred_along(grey: np.ndarray, direction: np.ndarray, sigma_px: float) -> np.ndarray:
    reach = math.ceil(2.5 * sigma_px)
    y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    along = x * direction[0] + y * direction[1]
    across = y * direction[0] - x * direction[1]
    weights = np.exp(-0.5 * (along / sigma_px) ** 2) * np.clip(1 - np.abs(across), 0, None)
    return cv2.filter2D(grey, -1, weights / weights.sum())


@dataclass(frozen=True)
class Variant:
    """A squeezed copy shows a surface as a camera sees it from further aside, as in Morel and Yu's ASIFT."""

    even_contrast: bool = False  # whether faint texture is amplified
    tilt: float = 1.0  # the factor by which the photo is squeezed
    direction_deg: float = 0.0  # in which it is squeezed

    def extract(
        self, extractor: FeatureExtractor, grey: np.ndarray, allowed: np.ndarray | None, max_features: int
    ) -> Features:
        """The features of this variant of `grey`, in the pixels of `grey`."""
        if self.even_contrast:
            grey = _with_even_contrast(grey)
        if self.tilt == 1:
            return extractor.extract(grey, allowed, max_features)
        return self._extract_squeezed(extractor, grey, allowed, round(max_features / self.tilt))

    def _extract_squeezed(
        self, extractor: FeatureExtractor, grey: np.ndarray, allowed: np.ndarray | None, max_features: int
    ) -> Features:
        angle = math.radians(self.direction_deg)
        direction = np.array([math.cos(angle), math.sin(angle)])
        linear = _squeeze(self.tilt, direction)
        height, width = grey.shape
        corners = np.array([[0, 0], [width, 0], [0, height], [width, height]]) @ linear.T
        shift = -corners.min(axis=0)
        size = np.ceil(np.ptp(corners, axis=0)).astype(int).tolist()
        warp = np.column_stack([linear, shift + linear @ (0.5, 0.5) - 0.5])  # OpenCV's first pixel is at 0, not 0.5
        blurred = _blurred_along(grey, direction, sigma_px=BLUR_PX * math.sqrt(self.tilt**2 - 1))
        squeezed = cv2.warpAffine(blurred, warp, size, borderMode=cv2.BORDER_REPLICATE)
        inside = cv2.warpAffine(np.ones_like(grey) if allowed is None else allowed, warp, size, flags=cv2.INTER_NEAREST)
        inside = cv2.erode(inside, np.ones((3, 3), np.uint8), iterations=BORDER_PX)
        found = extractor.extract(squeezed, inside, max_features)

        xy = (found.keypoints[:, :2] - shift) @ np.linalg.inv(linear).T
        scales = found.keypoints[:, 2] * math.sqrt(self.tilt)
        gradients = np.column_stack([np.cos(found.keypoints[:, 3]), np.sin(found.keypoints[:, 3])]) @ linear
        angles = np.arctan2(gradients[:, 1], gradients[:, 0]) % (2 * math.pi)
        return Features(np.column_stack([xy, scales, angles]), found.descriptors)
