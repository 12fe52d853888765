"""Measure, on small grey previews, how far the picture has moved and what each frame looks like."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

PREVIEW_SIDE_PX = 480
THUMBNAIL_SIZE = (32, 24)
NUM_CORNERS = 120
MIN_CORNERS = 8
WINDOW_PX = (16, 16)  # OpenCV is fastest with a multiple of 8
STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 10, 0.05)  # iterations on a level, and their last step in px
MOVING_QUANTILE = 0.75  # of the corners' shifts: a quarter of the picture may be a subject before a still backdrop
RENEW_PX = 6.0
LOST_SHIFT_PX = PREVIEW_SIDE_PX / 10  # is assumed for a cut, or a swing too fast to follow
CUT_CORRELATION = 0.5  # of two thumbnails, below which they are of different shots
FLAT_LEVELS = 5  # neighbouring grey levels that count as one colour


@dataclass(frozen=True, slots=True)
class FrameMeasure:
    index: int
    travel: float  # how far the picture has moved since the first frame, in longer sides
    sharpness: float
    brightness: float  # the mean grey level
    contrast: float  # and its standard deviation
    flat_share: float  # of the pixels that have the commonest colour
    starts_shot: bool


def preview_size(size: tuple[int, int]) -> tuple[int, int]:
    scale = PREVIEW_SIDE_PX / max(*size, 1)
    return max(round(scale * size[0]), 1), max(round(scale * size[1]), 1)


def unit_thumbnail(preview: np.ndarray) -> np.ndarray:
    """A vector whose dot product with another is the correlation of the two pictures."""
    small = cv2.resize(np.ascontiguousarray(preview), THUMBNAIL_SIZE, interpolation=cv2.INTER_AREA)
    centred = small.ravel() - small.mean()
    return centred / max(float(np.linalg.norm(centred)), 1.0)


def find_corners(preview: np.ndarray) -> np.ndarray:
    """(num_corners, 2). They need not be exact, so they are sought at half the size."""
    corners = cv2.goodFeaturesToTrack(cv2.pyrDown(preview), NUM_CORNERS, qualityLevel=0.01, minDistance=6)
    return np.zeros((0, 2), np.float32) if corners is None else 2 * corners.reshape(-1, 2)


def follow_corners(first: np.ndarray, second: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Where the corners of the first preview are in the second; NaN for those that are lost."""
    moved, found, _ = cv2.calcOpticalFlowPyrLK(
        first, second, corners, corners.copy(), winSize=WINDOW_PX, maxLevel=4, criteria=STOP
    )
    return np.where(found.reshape(-1, 1) > 0, moved, np.nan)


class MotionMeter:
    """Follows corners from a reference frame, renewed once they have moved, so that a tremor does not add up."""

    def __init__(self) -> None:
        self._reference = np.zeros((0, 0), np.uint8)
        self._corners = np.zeros((0, 2), np.float32)
        self._travel_px = 0.0
        self._thumbnail = np.zeros(np.prod(THUMBNAIL_SIZE))

    def measure(self, index: int, preview: np.ndarray) -> FrameMeasure:
        """Call it for each frame in turn."""
        brightness, contrast = cv2.meanStdDev(preview)
        histogram = cv2.calcHist([preview], [0], None, [256], [0, 256]).ravel()
        return FrameMeasure(
            index=index,
            travel=self._travel(preview),
            sharpness=cv2.norm(cv2.Laplacian(preview, cv2.CV_16S)),
            brightness=brightness.item(),
            contrast=contrast.item(),
            flat_share=float(np.convolve(histogram, np.ones(FLAT_LEVELS)).max()) / preview.size,
            starts_shot=self._is_cut(preview),
        )

    def _shift_px(self, preview: np.ndarray) -> float | None:
        """None where the reference has nothing to follow."""
        if len(self._corners) < MIN_CORNERS:
            return None
        shifts = np.linalg.norm(follow_corners(self._reference, preview, self._corners) - self._corners, axis=1)
        shifts = shifts[np.isfinite(shifts)]
        if len(shifts) < len(self._corners) / 4:
            return LOST_SHIFT_PX
        return float(np.quantile(shifts, MOVING_QUANTILE))

    def _travel(self, preview: np.ndarray) -> float:
        shift_px = self._shift_px(preview)
        travel_px = self._travel_px + (shift_px or 0.0)
        if shift_px is None or shift_px > RENEW_PX:
            self._reference = preview
            self._corners = find_corners(preview)
            self._travel_px = travel_px
        return travel_px / PREVIEW_SIDE_PX

    def _is_cut(self, preview: np.ndarray) -> bool:
        before = self._thumbnail
        self._thumbnail = unit_thumbnail(preview)
        return bool(before @ self._thumbnail < CUT_CORRELATION)
