"""Store the markers' corners as keypoints and matches, so that they become tracks like any others."""

from __future__ import annotations

import logging
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

import cv2
import numpy as np

from gasfm_cli.frontend.database import MatchDatabase
from gasfm_cli.frontend.features.extractor import Features
from gasfm_cli.frontend.markers.detections import Detections
from gasfm_cli.frontend.matching.matcher import Pair
from gasfm_cli.frontend.matching.verification import MIN_INLIERS, PairMatches

log = logging.getLogger(__name__)

NUM_PARTNERS = 30  # of a photo, so that a long capture of one board does not match all with all
SURROUND = 1.25  # times a marker's size: features this near its centre belong to it
MIN_CONFUSED = 5  # matches between different markers, before they speak against their whole pair
PLANAR_ERROR = 0.01  # of the corners' extent in the photo; it leaves room for lens distortion
MIN_EPIPOLAR_CORNERS = 8


def _pairs(detections: Mapping[int, Detections]) -> set[Pair]:
    """Each photo with those that share most markers with it, and enough others that each marker is one track."""
    photos_of = defaultdict(list)
    for image_id in sorted(detections):
        for marker_id in detections[image_id].ids.tolist():
            photos_of[marker_id].append(image_id)
    pairs = {pair for image_ids in photos_of.values() for pair in pairwise(image_ids)}
    for image_id, found in detections.items():
        shared = Counter(other for marker_id in found.ids.tolist() for other in photos_of[marker_id])
        del shared[image_id]
        ranked = sorted((-count, abs(other - image_id), other) for other, count in shared.items())
        pairs |= {(min(image_id, other), max(image_id, other)) for *_, other in ranked[:NUM_PARTNERS]}
    return pairs


def _marker_under(xy: np.ndarray, found: Detections) -> np.ndarray:
    """For each keypoint the id of the marker that it lies on, or -1."""
    ids = np.full(len(xy), -1)
    for marker_id, corners in zip(found.ids, found.corners, strict=True):
        centre = corners.mean(axis=0)
        outline = centre + SURROUND * (corners - centre)
        inward = (np.roll(outline, -1, axis=0) - outline)[:, ::-1] * (-1, 1)
        ids[(xy @ inward.T >= np.einsum("ka,ka->k", outline, inward)).all(axis=1)] = marker_id
    return ids


def _unconfused(inliers: np.ndarray, first_under: np.ndarray, second_under: np.ndarray) -> np.ndarray:
    """Markers look alike to a descriptor. If most matches on them join different ones, the pair's geometry is false."""
    first, second = first_under[inliers[:, 0]], second_under[inliers[:, 1]]
    on_markers = (first >= 0) & (second >= 0)
    confused = on_markers & (first != second)
    is_false = confused.sum() >= MIN_CONFUSED and confused.sum() > on_markers.sum() / 2
    return inliers[:0] if is_false or (~confused).sum() < MIN_INLIERS else inliers[~confused]


def _with_own_geometry(result: PairMatches, xy1: np.ndarray, xy2: np.ndarray) -> PairMatches:
    """For a pair that only markers link. They often lie on one plane, which determines no F."""
    homography = cv2.findHomography(xy1, xy2)[0]
    if homography is not None:
        errors_px = np.linalg.norm(cv2.perspectiveTransform(xy1[None], homography)[0] - xy2, axis=1)
        if np.median(errors_px) < PLANAR_ERROR * np.ptp(xy2, axis=0).max():
            return replace(result, fundamental=None, homography=homography)
    fundamental = cv2.findFundamentalMat(xy1, xy2, cv2.FM_8POINT)[0] if len(xy1) >= MIN_EPIPOLAR_CORNERS else None
    return replace(result, fundamental=fundamental, homography=None)


def _with_corners(features: Features, found: Detections) -> Features:
    """A corner's descriptor is all zeros, since COLMAP expects one for each keypoint."""
    xy = found.corners.reshape(-1, 2)
    keypoints = np.column_stack([xy, np.ones(len(xy)), np.zeros(len(xy))])
    descriptors = np.zeros((len(xy), features.descriptors.shape[1]), np.uint8)
    return Features(np.vstack([features.keypoints, keypoints]), np.vstack([features.descriptors, descriptors]))


def _corner_idx(marker_idx: np.ndarray) -> np.ndarray:
    return (4 * marker_idx[:, None] + np.arange(4)).ravel()


def store_corners(database: MatchDatabase, detections: Mapping[int, Detections]) -> None:
    """`detections` is by image id, with no id twice in a photo. The corners follow a photo's other keypoints."""
    detections = {image_id: found for image_id, found in detections.items() if len(found.ids)}
    under = {}
    extended = {}
    for image_id, found in detections.items():
        features = Features(database.keypoints(image_id).reshape(-1, 4), database.descriptors(image_id))
        under[image_id] = _marker_under(features.keypoints[:, :2], found)
        extended[image_id] = _with_corners(features, found)
    database.replace_features(extended)
    verified = {pair: known for pair, known in database.verified_matches().items() if detections.keys() >= set(pair)}
    results = []
    num_false = 0
    for pair in sorted(_pairs(detections) | verified.keys()):
        first, second = (detections[image_id] for image_id in pair)
        _, in_first, in_second = np.intersect1d(first.ids, second.ids, return_indices=True)
        corners = np.column_stack([_corner_idx(in_first), _corner_idx(in_second)])
        corners = (corners + [len(under[image_id]) for image_id in pair]).astype(np.uint32)
        known = verified.get(pair) or database.pair_matches(pair)
        kept = _unconfused(known.inliers, under[pair[0]], under[pair[1]])
        num_false += pair in verified and not len(kept)
        result = replace(known, matches=np.vstack([corners, known.matches]), inliers=np.vstack([corners, kept]))
        if len(corners) and not len(kept):
            xy1, xy2 = first.corners[in_first].reshape(-1, 2), second.corners[in_second].reshape(-1, 2)
            result = _with_own_geometry(result, xy1, xy2)
        results.append(result)
    database.replace_matches(results)
    log.info(
        "Added the markers' corners to %d pairs, of which %d were verified before. "
        "Dropped the other matches of %d pairs, which took one marker for another.",
        len(results),
        len(verified),
        num_false,
    )
