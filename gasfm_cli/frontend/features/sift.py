"""SIFT (Lowe, 2004), spread over the image, with descriptors as COLMAP stores them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pycolmap

from gasfm_cli.frontend.features.blobs import Blobs, find_blobs
from gasfm_cli.frontend.features.descriptors import describe, find_orientations
from gasfm_cli.frontend.features.extractor import Features
from gasfm_cli.frontend.features.scale_space import build_octaves, sigma_at

GRID_CELLS = 12  # along the longer side


def _spread_out(xy: np.ndarray, strength: np.ndarray, cell_px: float, count: int) -> np.ndarray:
    """The indices of `count` features, for which the cells of a grid take turns to give their strongest.

    By strength alone, foliage against the sky would crowd out the walls that can be matched.
    """
    column, row = (xy // cell_px).T
    cells = row * (GRID_CELLS + 1) + column
    by_cell = np.lexsort((-strength, cells))
    turn = np.arange(len(cells)) - np.searchsorted(cells[by_cell], cells[by_cell])
    return by_cell[np.lexsort((-strength[by_cell], turn))[:count]]


def _oriented(octaves: list[np.ndarray], blobs: Blobs, chosen: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The rising blob indices and the angles of up to `count` features. A blob gives one for each orientation.

    The first of the `chosen` blobs come first in the quota.
    """
    rank = np.full(len(blobs.octave), -1)
    rank[chosen] = np.arange(len(chosen))
    idx_by_octave = []
    angles_by_octave = []
    for number, octave in enumerate(octaves):
        own = np.flatnonzero((blobs.octave == number) & (rank >= 0))
        own_idx, angles = find_orientations(octave, blobs.position[own])
        idx_by_octave.append(own[own_idx])
        angles_by_octave.append(angles)
    blob_idx = np.concatenate(idx_by_octave)
    kept = np.sort(np.argsort(rank[blob_idx], kind="stable")[:count])
    return blob_idx[kept], np.concatenate(angles_by_octave)[kept]


def _described(octaves: list[np.ndarray], blobs: Blobs, blob_idx: np.ndarray, angles: np.ndarray) -> np.ndarray:
    descriptors = []
    for number, octave in enumerate(octaves):
        is_own = blobs.octave[blob_idx] == number
        descriptors.append(describe(octave, blobs.position[blob_idx[is_own]], angles[is_own]))
    return np.concatenate(descriptors)


@dataclass(frozen=True)
class SiftExtractor:
    """A FeatureExtractor whose descriptors are RootSIFT, which COLMAP can match with its own."""

    name = "SIFT"
    colmap_type = pycolmap.FeatureExtractorType.SIFT

    def extract(self, grey: np.ndarray, allowed: np.ndarray | None, max_features: int) -> Features:
        octaves = build_octaves(grey)
        blobs = find_blobs(octaves)
        pixel_size = 2.0**blobs.octave
        xy = blobs.position[:, :2] * pixel_size[:, None] + 0.5  # COLMAP puts the first pixel's centre at 0.5
        scales = sigma_at(blobs.position[:, 2]) * pixel_size
        column, row = xy.astype(int).T
        usable = np.arange(len(xy)) if allowed is None else np.flatnonzero(allowed[row, column])
        strength = blobs.contrast * scales
        spread = _spread_out(xy[usable], strength[usable], cell_px=max(grey.shape) / GRID_CELLS, count=max_features)
        blob_idx, angles = _oriented(octaves, blobs, usable[spread], count=max_features)
        keypoints = np.column_stack([xy[blob_idx], scales[blob_idx], angles])
        descriptors = _described(octaves, blobs, blob_idx, angles)
        order = np.argsort(-keypoints[:, 2], kind="stable")  # COLMAP's tools cut the list at its end
        return Features(keypoints[order], descriptors[order])
