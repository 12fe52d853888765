"""OpenCV's SIFT, spread over the image, with descriptors as COLMAP stores them."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np
import pycolmap

from gasfm_cli.frontend.features.extractor import Features

SIGMA = 1.6  # a smaller one gives more features, but no more matches, and less accurate ones
DESCRIPTOR_SIGMA = 0.65  # a little under half of it, which gives fewer false matches
GRID_CELLS = 12  # along the longer side
CONTRAST = 0.01  # low, for dim and plain scenes; elsewhere the strongest features fill the quota
EDGE_RATIO = 10
LAYERS = 3
DESCRIPTOR_NORM = 512  # as COLMAP stores them


def _spread_out(xy: np.ndarray, strength: np.ndarray, cell_px: float, count: int) -> np.ndarray:
    """The indices of `count` features, for which the cells of a grid take turns to give their strongest.

    By strength alone, foliage against the sky would crowd out the walls that can be matched.
    """
    column, row = (xy // cell_px).T
    cells = row * (GRID_CELLS + 1) + column
    by_cell = np.lexsort((-strength, cells))
    turn = np.arange(len(cells)) - np.searchsorted(cells[by_cell], cells[by_cell])
    return by_cell[np.lexsort((-strength[by_cell], turn))[:count]]


def _sift(sigma: float) -> cv2.SIFT:
    return cv2.SIFT.create(0, LAYERS, CONTRAST, EDGE_RATIO, sigma, cv2.CV_32F, enable_precise_upscale=True)


def _describe(grey: np.ndarray, found: list[cv2.KeyPoint]) -> np.ndarray:
    """(num_features, 128) RootSIFT.

    Detection needs the doubled image, but description does not. One octave further up a pyramid with half the blur
    is the same scale with a quarter of the pixels, which matches as well in a quarter of the time.
    """
    for point in found:
        point.octave = point.octave & ~0xFF | (point.octave + 1) & 0xFF  # the lowest byte, which is signed
    descriptors = _sift(DESCRIPTOR_SIGMA).compute(grey, found)[1]
    shares = descriptors / np.maximum(descriptors.sum(axis=1, keepdims=True), 1)
    return (DESCRIPTOR_NORM * np.sqrt(shares) + 0.5).clip(max=255).astype(np.uint8)


@dataclass(frozen=True)
class SiftExtractor:
    """A FeatureExtractor whose descriptors are RootSIFT, which COLMAP can match with its own."""

    name = "SIFT"
    colmap_type = pycolmap.FeatureExtractorType.SIFT

    def extract(self, grey: np.ndarray, allowed: np.ndarray | None, max_features: int) -> Features:
        found = _sift(SIGMA).detect(grey, allowed)
        if not found:
            return Features(np.zeros((0, 4)), np.zeros((0, 128), np.uint8))
        xy = np.asarray(cv2.KeyPoint.convert(found)) + 0.5  # OpenCV puts the first pixel's centre at 0, COLMAP at 0.5
        diameters, angles_deg, responses = np.array([(point.size, point.angle, point.response) for point in found]).T
        chosen = _spread_out(xy, responses * diameters, cell_px=max(grey.shape) / GRID_CELLS, count=max_features)
        chosen = chosen[np.argsort(-diameters[chosen], kind="stable")]  # COLMAP's tools cut the list at its end
        keypoints = np.column_stack([xy, diameters / 2, np.radians(angles_deg)])[chosen]
        return Features(keypoints, _describe(grey, [found[i] for i in chosen.tolist()]))
