"""Decode, reduce and mask a photo, and run an extractor on it: a pure task, for a thread or a Dask worker."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import cv2
import numpy as np

from gasfm_cli.frontend.features.extractor import FeatureExtractor, Features
from gasfm_cli.frontend.features.spherical import CubeExtractor, Extract
from gasfm_cli.frontend.features.variants import Variant
from gasfm_cli.frontend.images.masks import mask_in_sensor_frame
from gasfm_cli.frontend.images.panorama import Panorama
from gasfm_cli.frontend.images.pixels import Pixels, UnusablePhotoError, decode
from gasfm_cli.frontend.settings import Effort
from gasfm_cli.scene.findings import Finding

MIN_SIDE_PX = 16  # no image is handed to the extractor smaller than this
OPAQUE = 128  # the least alpha at which a pixel may have features
FADE_PX = 24  # about the reach of a fine feature's descriptor
PLAIN_SHARE = 0.5  # of the quota. A photo with fewer features is searched again in more detail,
MIN_DETAIL_GAIN = 1.2  # if the effort's limit allows this many times the resolution


@dataclass(frozen=True)
class FeatureTask:
    extractor: FeatureExtractor
    photo: bytes
    mask: bytes | None
    size: tuple[int, int]  # the photo's width and height
    effort: Effort
    panorama: Panorama | None = None


@dataclass(frozen=True)
class VariantTask:
    photo: FeatureTask
    variants: Sequence[Variant]


def _resized(image: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    return cv2.resize(np.ascontiguousarray(image), size, interpolation=cv2.INTER_AREA)


def allowed_pixels(photo: Pixels, mask: bytes | None, size: tuple[int, int]) -> np.ndarray | None:
    """Where features may lie: neither on black parts of the mask nor on transparent ones of the photo."""
    layers = [] if photo.alpha is None else [photo.alpha >= OPAQUE]
    if mask is not None:
        layers.append(mask_in_sensor_frame(mask, photo) > 0)
    if not layers:
        return None
    whole = [_resized(layer * np.uint8(255), size) == 255 for layer in layers]
    return np.all(whole, axis=0).astype(np.uint8)


def _fade_masked_parts(allowed: np.ndarray, grey: np.ndarray) -> np.ndarray:
    """Fade what is masked to an even grey, gently enough to make no features, so that no descriptor depends on it."""
    distance_px = cv2.distanceTransform(1 - allowed, cv2.DIST_L2, 3)
    weight = np.clip(1 - distance_px / FADE_PX, 0, 1)
    return (weight * grey + (1 - weight) * cv2.mean(grey, allowed)[0]).round().astype(np.uint8)


def _extraction(task: FeatureTask, variant: Variant) -> Extract:
    """The variants of a panorama are those of its perspective views."""
    extract = partial(variant.extract, task.extractor)
    return CubeExtractor(extract, task.panorama).extract if task.panorama else extract


def masked_grey(task: FeatureTask, reduction: float) -> tuple[np.ndarray, np.ndarray | None]:
    """The reduced photo with its masked parts faded, and where features may lie. Raises UnusablePhotoError."""
    width, height = (max(round(side / reduction), MIN_SIDE_PX) for side in task.size)
    photo = decode(task.photo, color=False, reduction=reduction)
    allowed = allowed_pixels(photo, task.mask, (width, height))
    grey = _resized(photo.values, (width, height))
    return grey if allowed is None else _fade_masked_parts(allowed, grey), allowed


def _extract(task: FeatureTask, variants: Sequence[Variant]) -> list[Features] | Finding:
    """For each variant the features in the full photo's pixels, or why the photo cannot be used."""
    cv2.setNumThreads(1)  # tasks run side by side
    reduction = task.effort.reduction(task.size)
    try:
        grey, allowed = masked_grey(task, reduction)
    except UnusablePhotoError as error:
        return error.finding
    height, width = grey.shape
    found = (_extraction(task, variant)(grey, allowed, task.effort.max_features) for variant in variants)
    to_full_size = np.array([task.size[0] / width, task.size[1] / height, reduction, 1.0])  # x, y, scale, angle
    return [Features((own.keypoints * to_full_size).astype(np.float32), own.descriptors, reduction) for own in found]


def _extract_unchanged(task: FeatureTask) -> Features | Finding:
    result = _extract(task, [Variant()])
    return result if isinstance(result, Finding) else result[0]


def extract_features(task: FeatureTask) -> Features | Finding:
    """The features of the photo as it is, or why it cannot be used: one bad photo must not stop the rest.

    Their `reduction` is always the effort's, since a database does not store it.
    """
    found = _extract_unchanged(task)
    if isinstance(found, Finding) or len(found.keypoints) >= PLAIN_SHARE * task.effort.max_features:
        return found
    detailed = replace(task.effort, detail=1.0)
    if found.reduction < MIN_DETAIL_GAIN * detailed.reduction(task.size):
        return found
    finer = _extract_unchanged(replace(task, effort=detailed))
    return finer if isinstance(finer, Finding) else replace(finer, reduction=found.reduction)


def extract_variants(task: VariantTask) -> list[Features] | Finding:
    return _extract(task.photo, task.variants)
