"""Match pairs of photos and verify the matches: a pure task from arrays to arrays."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from gasfm_cli.photos.features import Features
from gasfm_cli.photos.nearest import Descriptors

Pair = tuple[int, int]  # image ids, the lower first

MAX_RATIO = 0.9  # of the distances to the two nearest descriptors; the usual 0.8 loses wide baselines
MAX_DISTANCE = 0.7 * 512  # COLMAP's limit
MIN_INLIERS = 15  # chance explains up to a dozen
CHANCE_SHARE = 0.1  # and this share of the matches on top
MAX_ERROR_PX = 2.0  # in the reduced image; it leaves room for lens distortion, which F cannot follow
MAX_TRIALS = 500  # few, since the most distinct matches are drawn first
PLANAR_SHARE = 0.8  # COLMAP calls a pair planar or panoramic if a homography explains this much of it
PLANAR_TRIALS = 20  # enough to find so dominant a homography
STILL_PX = 0.5
SAME_PICTURE_SHARE = 0.9  # of the matches stay put where a photo was taken twice


@dataclass(frozen=True)
class MatchTask:
    features: dict[int, Features]  # by image id
    pairs: list[Pair]
    seed: int


@dataclass(frozen=True, eq=False)
class PairMatches:
    pair: Pair
    matches: np.ndarray  # (num_matches, 2) keypoint indices
    inliers: np.ndarray  # (num_inliers, 2), empty if the pair is not verified
    fundamental: np.ndarray | None = None  # (3, 3), with x2' F x1 = 0
    homography: np.ndarray | None = None  # (3, 3), only if it explains most of the inliers


def _distinct(best: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (best < MAX_RATIO**2 * second) & (best < MAX_DISTANCE**2)


def match_descriptors(first: Descriptors, second: Descriptors) -> np.ndarray:
    """(num_matches, 2) mutual nearest neighbours that pass the ratio test both ways, the most alike first."""
    if min(len(first.values), len(second.values)) < 2:
        return np.zeros((0, 2), np.uint32)
    nearest, best, runner_up = first.nearest_in(second)
    kept = np.flatnonzero(_distinct(best, runner_up))
    kept = kept[np.argsort(best[kept] / runner_up[kept], kind="stable")]
    back, best, runner_up = Descriptors(second.values[nearest[kept]]).nearest_in(first)  # only the few that are left
    kept = kept[(back == kept) & _distinct(best, runner_up)]
    return np.stack([kept, nearest[kept]], axis=1).astype(np.uint32)


def _ransac(max_error_px: float, max_trials: int, seed: int) -> cv2.UsacParams:
    settings = cv2.UsacParams()
    settings.sampler = cv2.SAMPLING_PROSAC
    settings.threshold = max_error_px
    settings.maxIterations = max_trials
    settings.confidence = 0.999
    settings.randomGeneratorState = seed
    return settings


def _worth_verifying(first: Features, second: Features, matches: np.ndarray) -> np.ndarray:
    """Without repeats, and without what stays put in the frame: a date stamp, a car's bonnet, a turntable's backdrop.

    SIFT gives one spot a feature for each strong direction, and their matches would count as separate evidence.
    """
    xy1, xy2 = first.keypoints[matches[:, 0], :2], second.keypoints[matches[:, 1], :2]
    keep = np.zeros(len(matches), bool)
    keep[np.unique(xy1[:, 0] + 1j * xy1[:, 1], return_index=True)[1]] = True
    still = np.abs(xy1 - xy2).max(axis=1) < STILL_PX * first.reduction
    same_picture = still.mean() > SAME_PICTURE_SHARE and still.sum() > len(first.keypoints) / 4
    return matches[keep if same_picture else keep & ~still]


def verify(pair: Pair, first: Features, second: Features, matches: np.ndarray, seed: int) -> PairMatches:
    """Keep the matches that one epipolar geometry explains."""
    unverified = PairMatches(pair, matches, matches[:0])
    candidates = _worth_verifying(first, second, matches) if len(matches) else matches
    if len(candidates) < MIN_INLIERS:
        return unverified
    xy1, xy2 = first.keypoints[candidates[:, 0], :2], second.keypoints[candidates[:, 1], :2]
    max_error_px = MAX_ERROR_PX * max(first.reduction, second.reduction)
    fundamental, on_line = cv2.findFundamentalMat(xy1, xy2, _ransac(max_error_px, MAX_TRIALS, seed))
    homography, on_plane = cv2.findHomography(xy1, xy2, _ransac(max_error_px, PLANAR_TRIALS, seed))
    num_on_line = 0 if fundamental is None else np.count_nonzero(on_line)
    num_on_plane = 0 if homography is None else np.count_nonzero(on_plane)
    fits = on_line if num_on_line >= num_on_plane else on_plane  # an exact plane has no one F
    if max(num_on_line, num_on_plane) < MIN_INLIERS + CHANCE_SHARE * len(candidates):
        return unverified
    inliers = candidates[fits.ravel() > 0]
    is_planar = num_on_plane >= PLANAR_SHARE * num_on_line
    return PairMatches(pair, matches, inliers, fundamental, homography if is_planar else None)


def match_pairs(task: MatchTask) -> list[PairMatches]:
    cv2.setNumThreads(1)  # tasks run side by side
    descriptors = {image_id: Descriptors(own.descriptors) for image_id, own in task.features.items()}
    results = []
    for first, second in task.pairs:
        matches = match_descriptors(descriptors[first], descriptors[second])
        results.append(verify((first, second), task.features[first], task.features[second], matches, task.seed))
    return results
