"""The interface of a feature extractor."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pycolmap


@dataclass(frozen=True, eq=False)
class Features:
    keypoints: np.ndarray  # (num_features, 4): x and y in COLMAP's pixels, scale in pixels, and angle in radians
    descriptors: np.ndarray  # (num_features, num_dimensions) uint8, as a COLMAP database stores them
    reduction: float = 1.0  # the photo's pixels per pixel of the image they were found in, which scales their noise
    sphere_size: tuple[int, int] | None = None  # of the full panorama, if the keypoints lie in one


class FeatureExtractor(Protocol):
    """Several threads call one extractor at once, and a Dask worker gets it by pickle.

    It must give the same features for the same image, or a resumed run would differ from one that was not stopped.
    Retrieval compares descriptors by Euclidean distance, whichever matcher is used.
    """

    @property
    def name(self) -> str:
        """With any settings that change the features: a stopped run is reused only under the same name."""

    @property
    def colmap_type(self) -> pycolmap.FeatureExtractorType:
        """How the database labels the descriptors; UNDEFINED for a kind that COLMAP cannot match."""

    def extract(self, grey: np.ndarray, allowed: np.ndarray | None, max_features: int) -> Features:
        """The features of `grey` (height, width) uint8, in its own pixels. None may lie where `allowed` is 0."""
