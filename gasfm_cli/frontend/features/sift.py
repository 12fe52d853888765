"""SIFT features of one photo: a pure task from bytes to arrays."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from gasfm_cli.frontend.images.pixels import Pixels, UnusablePhotoError, decode, same_shape
from gasfm_cli.frontend.settings import Effort

SIGMA = 1.6  # a smaller one gives more features, but no more matches, and less accurate ones
DESCRIPTOR_SIGMA = 0.65  # a little under half of it, which gives fewer false matches
GRID_CELLS = 12  # along the longer side
CONTRAST = 0.01  # low, for dim and plain scenes; elsewhere the strongest features fill the quota
EDGE_RATIO = 10
LAYERS = 3
MIN_SIDE_PX = 16  # below this SIFT finds nothing
OPAQUE = 128
FADE_PX = 24  # about the reach of a fine feature's descriptor
DESCRIPTOR_NORM = 512  # as COLMAP stores them


@dataclass(frozen=True, eq=False)
class Features:
    keypoints: np.ndarray  # (num_features, 4) float32: x and y in COLMAP's pixels, scale, and angle in radians
    descriptors: np.ndarray  # (num_features, 128) uint8 RootSIFT
    reduction: float  # the photo's pixels per pixel of the image they were found in, which scales their noise


@dataclass(frozen=True)
class FeatureTask:
    photo: bytes
    mask: bytes | None
    size: tuple[int, int]
    effort: Effort


def _resized(image: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    return cv2.resize(np.ascontiguousarray(image), size, interpolation=cv2.INTER_AREA)


def _mask_in_sensor_frame(mask: bytes, photo: Pixels) -> np.ndarray:
    """A mask is drawn on the pixels as they are decoded or, if its shape says so, on the upright photo."""
    try:
        drawn = decode(mask, color=False).values
    except UnusablePhotoError as error:
        raise UnusablePhotoError(f"its mask cannot be used: {error}") from error
    for candidate in (photo.orientation.to_sensor(drawn), np.rot90(drawn, -photo.orientation.turns), drawn):
        if same_shape((candidate.shape[1], candidate.shape[0]), photo.size):
            return candidate
    raise UnusablePhotoError("its mask has another shape than the photo")


def _allowed(photo: Pixels, mask: bytes | None, size: tuple[int, int]) -> np.ndarray | None:
    """Where features may lie: neither on black parts of the mask nor on transparent ones of the photo."""
    layers = [] if photo.alpha is None else [photo.alpha >= OPAQUE]
    if mask is not None:
        layers.append(_mask_in_sensor_frame(mask, photo) > 0)
    if not layers:
        return None
    whole = [_resized(layer * np.uint8(255), size) == 255 for layer in layers]
    return np.all(whole, axis=0).astype(np.uint8)


def _blank_far_from(allowed: np.ndarray, grey: np.ndarray) -> np.ndarray:
    """Fade what is masked to an even grey, gently enough to make no features, so that no descriptor depends on it."""
    distance_px = cv2.distanceTransform(1 - allowed, cv2.DIST_L2, 3)
    weight = np.clip(1 - distance_px / FADE_PX, 0, 1)
    return (weight * grey + (1 - weight) * cv2.mean(grey, allowed)[0]).round().astype(np.uint8)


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


def extract_features(task: FeatureTask) -> Features | UnusablePhotoError:
    """A bad photo is a result like any other, so that the rest go on."""
    cv2.setNumThreads(1)  # tasks run side by side
    reduction = task.effort.reduction(task.size)
    width, height = (max(round(side / reduction), MIN_SIDE_PX) for side in task.size)
    try:
        photo = decode(task.photo, color=False, reduction=reduction)
        allowed = _allowed(photo, task.mask, (width, height))
    except UnusablePhotoError as error:
        return UnusablePhotoError(str(error))
    grey = _resized(photo.values, (width, height))
    if allowed is not None:
        grey = _blank_far_from(allowed, grey)
    found = _sift(SIGMA).detect(grey, allowed)
    if not found:
        return Features(np.zeros((0, 4), np.float32), np.zeros((0, 128), np.uint8), reduction)
    xy = np.asarray(cv2.KeyPoint.convert(found)) + 0.5  # OpenCV puts the first pixel's centre at 0, COLMAP at 0.5
    diameters, angles_deg, responses = np.array([(point.size, point.angle, point.response) for point in found]).T
    chosen = _spread_out(xy, responses * diameters, max(width, height) / GRID_CELLS, task.effort.max_features)
    chosen = chosen[np.argsort(-diameters[chosen], kind="stable")]  # COLMAP's tools cut the list at its end
    full_xy = xy * np.divide(task.size, (width, height))
    keypoints = np.column_stack([full_xy, diameters / 2 * reduction, np.radians(angles_deg)])[chosen]
    return Features(keypoints.astype(np.float32), _describe(grey, [found[i] for i in chosen.tolist()]), reduction)
