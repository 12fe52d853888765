"""Find the features of an equirectangular panorama on the faces of a cube, where they look as in any other photo."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import cv2
import numpy as np

from gasfm_cli.frontend.features.extractor import Features
from gasfm_cli.frontend.images.metadata import Header
from gasfm_cli.frontend.images.panorama import CUBE_FACES_DEG, Panorama, pixels_from_rays, view_from_sphere, view_rays
from gasfm_cli.frontend.settings import Effort

MARGIN = 1.15  # a face is rendered this much wider, so that the features at its edge have their whole surroundings
SIDE_FACTOR = 2.5  # a full panorama is searched at this many times the longer side of a photo
FEATURES_FACTOR = 2  # and gets this many times the features
EDGE_PX = 4  # of a partial panorama, where no features are sought
MIN_AREA_PX = 32**2  # of a face, for it to be searched

Extract = Callable[[np.ndarray, np.ndarray | None, int], Features]  # as `FeatureExtractor.extract`


def effort_for(header: Header, effort: Effort) -> Effort:
    """A panorama gets more than `effort`, since it spreads its pixels over far more of the scene than a photo."""
    panorama = header.panorama
    if panorama is None:
        return effort
    share = max(panorama.size) / panorama.full_size[0]
    return replace(
        effort,
        min_side_px=round(effort.min_side_px * SIDE_FACTOR * share),
        max_side_px=round(effort.max_side_px * SIDE_FACTOR * share),
        max_features=round(effort.max_features * max(FEATURES_FACTOR * share, 1)),
    )


@dataclass(frozen=True)
class CubeExtractor:
    """Its keypoints are in the full panorama, which has the scale of the image that it is given, but may be larger."""

    extract_flat: Extract  # for each face
    panorama: Panorama

    def extract(self, grey: np.ndarray, allowed: np.ndarray | None, max_features: int) -> Features:
        scale = (grey.shape[1] / self.panorama.size[0], grey.shape[0] / self.panorama.size[1])
        rotations = [view_from_sphere(*direction) for direction in CUBE_FACES_DEG.values()]
        faces = [self._extract_face(rotation, grey, allowed, scale, max_features // 3) for rotation in rotations]
        found = [face for face in faces if face is not None]
        if not found:
            return self.extract_flat(grey, np.zeros_like(grey), max_features)
        keypoints = np.concatenate([face.keypoints for face in found])
        descriptors = np.concatenate([face.descriptors for face in found])
        turns = np.concatenate([np.arange(len(face.keypoints)) for face in found])  # the faces take turns
        chosen = np.argsort(turns, kind="stable")[:max_features]
        chosen = chosen[np.argsort(-keypoints[chosen, 2], kind="stable")]
        return Features(keypoints[chosen], descriptors[chosen])

    def _extract_face(
        self,
        rotation: np.ndarray,
        grey: np.ndarray,
        allowed: np.ndarray | None,
        scale: tuple[float, float],
        max_features: int,
    ) -> Features | None:
        """None if the photo has nothing on this face."""
        focal_px = self.panorama.focal_px * scale[0]
        side_px = 2 * math.ceil(MARGIN * focal_px)
        rays = view_rays(rotation, focal_px, (side_px, side_px))
        source_map = self.panorama.source_map(rays, scale)
        is_own = np.abs(np.arange(side_px) + 0.5 - side_px / 2) < focal_px
        usable = np.outer(is_own, is_own)
        if self.panorama.size != self.panorama.full_size:
            covered = self.panorama.covers(rays).astype(np.uint8)
            usable &= cv2.erode(covered, np.ones((3, 3), np.uint8), iterations=EDGE_PX) > 0
        if allowed is not None:
            usable &= cv2.remap(allowed, source_map, None, cv2.INTER_NEAREST, borderMode=self.panorama.border) > 0  # type: ignore[call-overload]
        if np.count_nonzero(usable) < MIN_AREA_PX:
            return None
        face = cv2.remap(grey, source_map, None, cv2.INTER_CUBIC, borderMode=self.panorama.border)  # type: ignore[call-overload]
        found = self.extract_flat(face, usable.astype(np.uint8), max_features)

        on_plane = np.column_stack([(found.keypoints[:, :2] - side_px / 2) / focal_px, np.ones(len(found.keypoints))])
        xy = pixels_from_rays(on_plane @ rotation, self.panorama.full_size) * scale
        scales = found.keypoints[:, 2] / np.linalg.norm(on_plane, axis=1) ** 1.5  # a face is stretched outwards
        return Features(np.column_stack([xy, scales, found.keypoints[:, 3]]), found.descriptors)


def reduction_for(header: Header, effort: Effort) -> float:
    return effort_for(header, effort).reduction(header.size)
