"""Find the markers in a photo: a pure task, for a thread or a Dask worker."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np
import scipy

from gasfm_cli.frontend.features.task import allowed_pixels
from gasfm_cli.frontend.images.pixels import UnusablePhotoError, decode
from gasfm_cli.frontend.markers.detections import Detections
from gasfm_cli.frontend.markers.dictionaries import cells_per_side, dictionary_named

SEARCH_SIDE_PX = 2000  # a larger photo is searched reduced, and the corners are then refined at full size
EDGE_SAMPLES = 24
PROFILE_SAMPLES = 25
MIN_REACH_PX = 1.5  # of a profile, to either side of the edge
MAX_REACH_PX = 12.0
MIN_CURVED_PX = 100  # a longer edge may be bent by the lens
REFINEMENTS = 3


@dataclass(frozen=True)
class MarkerTask:
    photo: bytes
    mask: bytes | None
    dictionary: str


def _edge_offsets(grey: np.ndarray, ends: np.ndarray, outward: np.ndarray, reach_px: float) -> np.ndarray:
    """How far (2,) the step from black to white lies outside the two `ends` (2, 2) of an edge."""
    along = np.linspace(0.12, 0.88, EDGE_SAMPLES)
    across = np.linspace(-reach_px, reach_px, PROFILE_SAMPLES)
    xy = ends[0] + along[:, None, None] * (ends[1] - ends[0]) + across[:, None] * outward
    profiles = scipy.ndimage.map_coordinates(grey, [xy[..., 1], xy[..., 0]], output=float, order=1, mode="nearest")
    rises = np.maximum(np.diff(profiles, axis=1), 0) ** 2 + 1e-9
    offsets = rises @ (across[1:] + across[:-1]) / 2 / rises.sum(axis=1)
    degree = 2 if np.linalg.norm(ends[1] - ends[0]) > MIN_CURVED_PX else 1
    return np.polyval(np.polyfit(along, offsets, degree, w=np.sqrt(rises.sum(axis=1))), [0, 1])


def _refined(grey: np.ndarray, corners: np.ndarray, num_cells: int) -> np.ndarray:
    """The corners (4, 2) where the fitted edges meet.

    Blur rounds a corner, so that OpenCV's search near it makes a marker too small. It does not move an edge.
    """
    for _ in range(REFINEMENTS):
        following = np.roll(corners, -1, axis=0)
        edges = following - corners
        outward = edges[:, ::-1] * (1, -1) / np.linalg.norm(edges, axis=1, keepdims=True)
        widths_px = np.abs(np.einsum("ka,ka->k", np.roll(edges, -1, axis=0), outward))
        reach_px = np.clip(0.6 * widths_px / num_cells, MIN_REACH_PX, MAX_REACH_PX)
        ends = np.stack([corners, following], axis=1)
        offsets = np.array([_edge_offsets(grey, ends[k], outward[k], reach_px[k]) for k in range(4)])
        normals = np.stack([outward, np.roll(outward, 1, axis=0)], axis=1)  # of the two edges at each corner
        wanted = np.column_stack([offsets[:, 0], np.roll(offsets[:, 1], 1)])
        corners = corners + (np.linalg.pinv(normals) @ wanted[:, :, None])[:, :, 0]
    return corners


def find_markers(grey: np.ndarray, dictionary_name: str) -> Detections:
    dictionary = dictionary_named(dictionary_name)
    size = np.array(grey.shape[::-1])
    reduced_size = np.maximum(np.round(size * min(SEARCH_SIDE_PX / size.max(), 1)), 1).astype(int)
    reduced = cv2.resize(grey, reduced_size.tolist(), interpolation=cv2.INTER_AREA)
    settings = cv2.aruco.DetectorParameters()
    settings.cornerRefinementMethod = cv2.aruco.CORNER_REFINE_SUBPIX
    quads, ids, _ = cv2.aruco.ArucoDetector(dictionary, settings).detectMarkers(reduced)
    if ids is None or not len(ids):
        return Detections.none()
    # OpenCV has the first pixel's centre at 0, and COLMAP at 0.5.
    rough = (np.array(quads, float).reshape(-1, 4, 2) + 0.5) * size / reduced_size - 0.5
    corners = np.array([_refined(grey, quad, cells_per_side(dictionary)) for quad in rough])
    return Detections(np.ravel(ids).astype(int), corners + 0.5)


def detect_markers(task: MarkerTask) -> Detections:
    """Without those that have a corner under the mask."""
    cv2.setNumThreads(1)  # tasks run side by side
    try:
        photo = decode(task.photo, color=False)
        allowed = allowed_pixels(photo, task.mask, photo.size)
    except UnusablePhotoError:  # it has gone since its features were found
        return Detections.none()
    found = find_markers(np.ascontiguousarray(photo.values), task.dictionary)
    if allowed is None:
        return found
    pixels = np.clip(found.corners.astype(int), 0, np.array(photo.size) - 1)
    return found[allowed[pixels[..., 1], pixels[..., 0]].all(axis=1)]
