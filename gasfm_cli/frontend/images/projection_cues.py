"""Tell a 360° photo without tags by its content."""

from __future__ import annotations

import cv2
import numpy as np

WIDTH_PX = 512  # at which a photo is examined
FAR_COLUMNS = (6, 10, 14)  # distances from the seam at which its two sides show different things
MIN_SEAM_CORRELATION = 0.4
MAX_SEAM_SHARE = 0.6  # the step at the seam, against the difference between those columns
MIN_FAR_DIFFERENCE = 1.0  # in grey levels; plain edges would meet in any photo
POLE_ROWS = 3
MAX_POLE_SHARE = 0.5  # the detail along the rows at a pole, against that at the horizon
BLACK = 12  # the brightest grey level outside a fisheye's circle
MIN_BLACK_SHARE = 0.8  # of what lies outside the circles; flare and a logo make the rest
MIN_LIT_SHARE = 0.7  # of the ring just inside each circle's rim


def reduced(grey: np.ndarray) -> np.ndarray:
    height = max(round(WIDTH_PX * grey.shape[0] / grey.shape[1]), 4 * POLE_ROWS)
    return cv2.resize(np.ascontiguousarray(grey), (WIDTH_PX, height), interpolation=cv2.INTER_AREA).astype(np.float32)


def _edges_meet(grey: np.ndarray) -> bool:
    """The outermost columns must have the same detail, and be more alike than those further in.

    A level horizon or a backdrop gives the first, but not the second.
    """
    left, right = (grey[2:, column] - grey[:-2, column] for column in (0, -1))
    if left @ right <= MIN_SEAM_CORRELATION * (left @ left + right @ right) / 2:
        return False

    def difference(distance: int) -> float:
        step = grey[:, distance] - grey[:, -1 - distance]
        return float(np.abs(step - np.median(step)).mean())  # a stitcher may leave a step in exposure

    far = float(np.mean([difference(distance) for distance in FAR_COLUMNS]))
    return far > MIN_FAR_DIFFERENCE and difference(0) < MAX_SEAM_SHARE * far


def _has_a_pole(grey: np.ndarray) -> bool:
    """The first and the last row each show one point. One of them will do, since a logo often hides the tripod."""
    detail = np.abs(np.diff(grey, axis=1)).mean(axis=1)
    horizon = detail[len(detail) // 3 : 2 * len(detail) // 3].mean()
    return bool(min(detail[:POLE_ROWS].mean(), detail[-POLE_ROWS:].mean()) < MAX_POLE_SHARE * horizon)


def looks_equirectangular(grey: np.ndarray) -> bool:
    """`grey` is `reduced`."""
    return _edges_meet(grey) and _has_a_pole(grey)


def looks_dual_fisheye(grey: np.ndarray) -> bool:
    """Two lit circles side by side on black, each as wide as half the frame. `grey` is `reduced`.

    In a frame that is higher than the circles, they lie in the middle or at the top.
    """
    height, width = grey.shape
    radius = width / 4
    y, x = np.mgrid[:height, :width] + 0.5
    is_lit = grey > BLACK
    for centre_y in (height / 2, radius):
        distance = np.hypot(x % (2 * radius) - radius, y - centre_y) / radius
        outside = distance > 1.12
        between = outside & (np.abs(x - width / 2) < radius / 2) & (np.abs(y - centre_y) < radius)
        rim = (distance > 0.7) & (distance < 0.85)
        if not (between.any() and rim.any()):
            continue
        is_black_outside = max(is_lit[outside].mean(), is_lit[between].mean()) < 1 - MIN_BLACK_SHARE
        if is_black_outside and is_lit[rim].mean() > MIN_LIT_SHARE:
            return True
    return False
