"""Two-view verification: keep the matches of a pair that one fundamental matrix or homography explains."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gasfm_cli.frontend.features.extractor import Features
from gasfm_cli.frontend.images.panorama import rays_from_pixels
from gasfm_cli.frontend.matching.matcher import Pair
from gasfm_cli.frontend.matching.ransac import fit_two_views, num_sampled
from gasfm_cli.frontend.matching.spherical import essential_inliers, on_a_plane
from gasfm_cli.runtime.compiled import kernel

MIN_INLIERS = 15  # chance explains up to a dozen
CHANCE_SHARE = 0.06  # and this share of the matches on top
MAX_ERROR_PX = 2.0  # in the reduced image; it leaves room for lens distortion, which F cannot follow
PLANAR_SHARE = 0.8  # COLMAP calls a pair planar or panoramic if a homography explains this much of it
STILL_PX = 0.5  # a match that moves less, in the reduced image, stays put
SAME_PICTURE_SHARE = 0.9  # of the matches stay put where a photo was taken twice


@dataclass(frozen=True, eq=False)
class PairMatches:
    pair: Pair
    matches: np.ndarray  # (num_matches, 2) keypoint indices
    inliers: np.ndarray  # (num_inliers, 2), empty if the pair is not verified
    fundamental: np.ndarray | None = None  # (3, 3), with x2' F x1 = 0
    homography: np.ndarray | None = None  # (3, 3), only if it explains most of the inliers


@kernel
def _is_collinear(xy: np.ndarray, max_error_px: float) -> bool:
    """Whether most of the points (2, num_points) lie on one line. Some F then fits them, whatever their matches are."""
    count = xy.shape[1]
    mean_x = mean_y = xx = xy_moment = yy = 0.0
    for i in range(count):
        mean_x += xy[0, i] / count
        mean_y += xy[1, i] / count
    for i in range(count):
        x, y = xy[0, i] - mean_x, xy[1, i] - mean_y
        xx += x * x
        xy_moment += x * y
        yy += y * y
    angle = math.atan2(2 * xy_moment, xx - yy) / 2  # of the line that fits best
    num_on_line = 0
    for i in range(count):
        distance_px = (xy[1, i] - mean_y) * math.cos(angle) - (xy[0, i] - mean_x) * math.sin(angle)
        num_on_line += abs(distance_px) < max_error_px / 2
    return 2 * num_on_line > count


@kernel
def _drop_repeats(bits: np.ndarray, keep: np.ndarray) -> None:
    """Clear `keep` for all but the first point at each spot. `bits` (2, num_points) are those of float32 x and y."""
    size = 4 * len(keep)
    table = np.empty(size, np.int64)  # of points, by a hash of their spot
    for slot in range(size):
        table[slot] = -1
    for i in range(len(keep)):
        slot = ((bits[0, i] * 1_000_003 + bits[1, i]) * 2_654_435_761 >> 16 & 0xFFFFFFFF) * size >> 32
        while table[slot] >= 0 and (bits[0, table[slot]] != bits[0, i] or bits[1, table[slot]] != bits[1, i]):
            slot = (slot + 1) % size
        keep[i] &= table[slot] < 0
        table[slot] = i


def _positions(first: Features, second: Features, matches: np.ndarray) -> np.ndarray:
    """(4, num_matches): x and y in the first photo, then in the second."""
    xy = np.empty((4, len(matches)), np.float32)
    xy[:2] = first.keypoints.take(matches[:, 0], axis=0)[:, :2].T
    xy[2:] = second.keypoints.take(matches[:, 1], axis=0)[:, :2].T
    return xy


def _is_evidence(first: Features, xy: np.ndarray) -> np.ndarray:
    """Not a repeat, and not what stays put in the frame: a date stamp, a car's bonnet, a turntable's backdrop.

    SIFT gives one spot a feature for each strong direction, and their matches would count as separate evidence.
    """
    keep = np.ones(xy.shape[1], bool)
    _drop_repeats(xy[:2].view(np.int32), keep)
    _drop_repeats(xy[2:].view(np.int32), keep)
    still = np.maximum(*np.abs(xy[:2] - xy[2:])) < STILL_PX * first.reduction
    same_picture = np.count_nonzero(still) > max(SAME_PICTURE_SHARE * len(still), len(first.keypoints) / 4)
    return keep if same_picture else keep & ~still


def _spherical_fit(first: Features, second: Features, matches: np.ndarray, seed: int) -> np.ndarray:
    """The inliers of a pair with a panorama. With an ordinary photo, of unknown focal length, it fits an F."""
    if first.sphere_size is None:
        return _spherical_fit(second, first, matches[:, ::-1], seed)
    xy1 = first.keypoints[matches[:, 0], :2]
    xy2 = second.keypoints[matches[:, 1], :2]
    if second.sphere_size is None:
        fits, plane_xy = on_a_plane(xy1, first.sphere_size)
        if fits.sum() < MIN_INLIERS:
            return np.zeros(len(matches), bool)
        max_error_px = MAX_ERROR_PX * max(first.reduction, second.reduction)
        epipolar, _ = fit_two_views(np.hstack([plane_xy, xy2[fits]]).T, max_error_px, seed)
        fits[fits.copy()] = epipolar.inliers
        return fits
    pixel_rad = 2 * np.pi * max(first.reduction / first.sphere_size[0], second.reduction / second.sphere_size[0])
    return essential_inliers(
        rays_from_pixels(xy1.astype(float), first.sphere_size),
        rays_from_pixels(xy2.astype(float), second.sphere_size),
        num_sampled=num_sampled(len(matches)),
        max_error=MAX_ERROR_PX * pixel_rad,
        seed=seed,
    )


def verify(pair: Pair, first: Features, second: Features, matches: np.ndarray, seed: int) -> PairMatches:
    """Keep those of the `matches`, the surest first, that one epipolar geometry explains."""
    unverified = PairMatches(pair, matches, matches[:0])
    if len(matches) < MIN_INLIERS:
        return unverified
    xy = _positions(first, second, matches)
    is_evidence = _is_evidence(first, xy)
    candidates = matches.compress(is_evidence, axis=0)
    min_inliers = MIN_INLIERS + CHANCE_SHARE * len(candidates)
    if len(candidates) < min_inliers:
        return unverified
    if first.sphere_size or second.sphere_size:
        fits = _spherical_fit(first, second, candidates, seed)
        return PairMatches(pair, matches, candidates[fits]) if fits.sum() >= min_inliers else unverified
    xy = xy.compress(is_evidence, axis=1)
    max_error_px = MAX_ERROR_PX * max(first.reduction, second.reduction)
    epipolar, planar = fit_two_views(xy, max_error_px, seed)
    best = planar if planar.num_inliers > epipolar.num_inliers else epipolar  # an exact plane has no one F
    if best.num_inliers < min_inliers:
        return unverified
    xy = xy.compress(best.inliers, axis=1)
    if _is_collinear(xy[:2], max_error_px) or _is_collinear(xy[2:], max_error_px):
        return unverified
    homography = planar.matrix if planar.num_inliers >= PLANAR_SHARE * epipolar.num_inliers else None
    return PairMatches(pair, matches, candidates.compress(best.inliers, axis=0), epipolar.matrix, homography)
