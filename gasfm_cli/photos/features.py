"""SIFT features of one photo: a pure task from bytes to arrays."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from gasfm_cli.photos.pixels import Pixels, UnusablePhotoError, decode, same_shape
from gasfm_cli.photos.settings import Effort

SIGMA = 1.6  # a smaller one gives more features, but no more matches, and less accurate ones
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


def _root_sift(descriptors: np.ndarray) -> np.ndarray:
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
    if allowed is not None:  # SIFT fills its quota before it applies a mask
        grey = _blank_far_from(allowed, grey)
    sift = cv2.SIFT.create(task.effort.max_features, LAYERS, CONTRAST, EDGE_RATIO, SIGMA, cv2.CV_32F, True)
    found, descriptors = sift.detectAndCompute(grey, allowed)
    if not found:
        return Features(np.zeros((0, 4), np.float32), np.zeros((0, 128), np.uint8), reduction)
    keypoints = np.array([(*point.pt, point.size / 2 * reduction, point.angle) for point in found])
    keypoints[:, :2] += 0.5  # OpenCV puts the first pixel's centre at 0, COLMAP at 0.5
    keypoints[:, :2] *= np.divide(task.size, (width, height))
    keypoints[:, 3] = np.radians(keypoints[:, 3])
    largest_first = np.argsort(-keypoints[:, 2], kind="stable")
    return Features(keypoints[largest_first].astype(np.float32), _root_sift(descriptors)[largest_first], reduction)


def _blank_far_from(allowed: np.ndarray, grey: np.ndarray) -> np.ndarray:
    """Fade what is masked to an even grey, gently enough to make no features at the mask's edge."""
    distance_px = cv2.distanceTransform(1 - allowed, cv2.DIST_L2, 3)
    weight = np.clip(1 - distance_px / FADE_PX, 0, 1)
    return (weight * grey + (1 - weight) * cv2.mean(grey, allowed)[0]).round().astype(np.uint8)
