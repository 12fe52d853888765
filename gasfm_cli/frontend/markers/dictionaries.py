"""OpenCV's dictionaries of markers."""

from __future__ import annotations

import cv2

BORDER_CELLS = 2  # a black one on either side of the code


def dictionary_named(name: str) -> cv2.aruco.Dictionary:
    return cv2.aruco.getPredefinedDictionary(getattr(cv2.aruco, f"DICT_{name}"))


def cells_per_side(dictionary: cv2.aruco.Dictionary) -> int:
    return int(dictionary.markerSize) + BORDER_CELLS
