"""Two-view verification: keep the matches of a pair that one fundamental matrix or homography explains."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np

from gasfm_cli.frontend.features.extractor import Features
from gasfm_cli.frontend.images.panorama import rays_from_pixels
from gasfm_cli.frontend.matching.matcher import Pair
from gasfm_cli.frontend.matching.spherical import essential_inliers, on_a_plane

MIN_INLIERS = 15  # chance explains up to a dozen
CHANCE_SHARE = 0.06  # and this share of the matches on top
MAX_ERROR_PX = 2.0  # in the reduced image; it leaves room for lens distortion, which F cannot follow
SAMPLED_SHARE = 0.4  # RANSAC samples from this share of the matches, the surest; fewer would too often lie on one plane
MIN_SAMPLED = 40
REFITS = 3
MAX_TRIALS = 500  # few, since the surest matches are sampled first
PLANAR_SHARE = 0.8  # COLMAP calls a pair planar or panoramic if a homography explains this much of it
PLANAR_TRIALS = 20  # enough to find so dominant a homography
STILL_PX = 0.5  # a match that moves less, in the reduced image, stays put
SAME_PICTURE_SHARE = 0.9  # of the matches stay put where a photo was taken twice


@dataclass(frozen=True, eq=False)
class PairMatches:
    pair: Pair
    matches: np.ndarray  # (num_matches, 2) keypoint indices
    inliers: np.ndarray  # (num_inliers, 2), empty if the pair is not verified
    fundamental: np.ndarray | None = None  # (3, 3), with x2' F x1 = 0
    homography: np.ndarray | None = None  # (3, 3), only if it explains most of the inliers


def _ransac(max_error_px: float, max_trials: int, seed: int) -> cv2.UsacParams:
    settings = cv2.UsacParams()
    settings.sampler = cv2.SAMPLING_PROSAC
    settings.threshold = max_error_px
    settings.maxIterations = max_trials
    settings.confidence = 0.999
    settings.randomGeneratorState = seed
    return settings


def _estimate(
    estimator: Callable[..., tuple[np.ndarray | None, np.ndarray | None]],
    xy1: np.ndarray,
    xy2: np.ndarray,
    method: cv2.UsacParams | int,
) -> np.ndarray | None:
    """(3, 3) from one of OpenCV's estimators, or None where the matches determine no such matrix.

    On degenerate matches, such as those of nearly equal frames, OpenCV may fail an assertion instead of saying so.
    """
    try:
        matrix, _ = estimator(xy1, xy2, method)
    except cv2.error as error:
        if error.code == cv2.Error.StsNoMem:
            raise MemoryError from error
        return None
    return matrix if matrix is not None and matrix.shape == (3, 3) and np.isfinite(matrix).all() else None


def _is_collinear(xy: np.ndarray, max_error_px: float) -> bool:
    """Whether most of the points lie on one line. Some F then fits them, whatever they are matched with."""
    centred = xy - xy.mean(axis=0)
    normal = np.linalg.eigh(centred.T @ centred)[1][:, 0]
    return bool(np.median(np.abs(centred @ normal)) < max_error_px / 2)


def _is_first_at_its_spot(xy: np.ndarray) -> np.ndarray:
    is_first = np.zeros(len(xy), bool)
    is_first[np.unique(xy[:, 0] + 1j * xy[:, 1], return_index=True)[1]] = True
    return is_first


def _without_repeats_and_static(first: Features, second: Features, matches: np.ndarray) -> np.ndarray:
    """Without repeats, and without what stays put in the frame: a date stamp, a car's bonnet, a turntable's backdrop.

    SIFT gives one spot a feature for each strong direction, and their matches would count as separate evidence.
    """
    xy1 = first.keypoints[matches[:, 0], :2]
    xy2 = second.keypoints[matches[:, 1], :2]
    keep = _is_first_at_its_spot(xy1) & _is_first_at_its_spot(xy2)
    still = np.abs(xy1 - xy2).max(axis=1) < STILL_PX * first.reduction
    same_picture = still.mean() > SAME_PICTURE_SHARE and still.sum() > len(first.keypoints) / 4
    return matches[keep if same_picture else keep & ~still]


def _on_epipolar_lines(fundamental: np.ndarray, xy1: np.ndarray, xy2: np.ndarray, max_error_px: float) -> np.ndarray:
    """By Sampson's distance."""
    lines2 = xy1 @ fundamental[:, :2].T + fundamental[:, 2]  # (num_matches, 3)
    lines1 = xy2 @ fundamental[:2] + fundamental[2]
    residuals = np.einsum("ma,ma->m", lines2[:, :2], xy2) + lines2[:, 2]
    gradients = np.hstack([lines1[:, :2], lines2[:, :2]])
    return residuals**2 < max_error_px**2 * np.einsum("ma,ma->m", gradients, gradients)


def _epipolar_fit(
    xy1: np.ndarray, xy2: np.ndarray, max_error_px: float, seed: int
) -> tuple[np.ndarray | None, np.ndarray]:
    """F and its inliers. It is sought among the surest matches, of which far more are right, and refitted."""
    surest = slice(max(MIN_SAMPLED, round(SAMPLED_SHARE * len(xy1))))
    ransac = _ransac(max_error_px=max_error_px, max_trials=MAX_TRIALS, seed=seed)
    fundamental = _estimate(cv2.findFundamentalMat, xy1[surest], xy2[surest], ransac)
    if fundamental is None:
        return None, np.zeros(len(xy1), bool)
    fits = _on_epipolar_lines(fundamental, xy1, xy2, max_error_px)
    for _ in range(REFITS if fits.sum() >= MIN_INLIERS else 0):
        refitted = _estimate(cv2.findFundamentalMat, xy1[fits], xy2[fits], cv2.FM_8POINT)
        more = fits if refitted is None else _on_epipolar_lines(refitted, xy1, xy2, max_error_px)
        if more.sum() <= fits.sum():
            break
        fundamental = refitted
        fits = more
    return fundamental, fits


def _planar_fit(
    xy1: np.ndarray, xy2: np.ndarray, max_error_px: float, seed: int
) -> tuple[np.ndarray | None, np.ndarray]:
    """A homography and its inliers."""
    ransac = _ransac(max_error_px=max_error_px, max_trials=PLANAR_TRIALS, seed=seed)
    homography = _estimate(cv2.findHomography, xy1, xy2, ransac)
    if homography is None:
        return None, np.zeros(len(xy1), bool)
    errors_px = np.linalg.norm(cv2.perspectiveTransform(xy1[None], homography)[0] - xy2, axis=1)
    return homography, errors_px < max_error_px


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
        fits[fits.copy()] = _epipolar_fit(plane_xy, xy2[fits], max_error_px, seed)[1]
        return fits
    pixel_rad = 2 * np.pi * max(first.reduction / first.sphere_size[0], second.reduction / second.sphere_size[0])
    return essential_inliers(
        rays_from_pixels(xy1.astype(float), first.sphere_size),
        rays_from_pixels(xy2.astype(float), second.sphere_size),
        num_sampled=max(MIN_SAMPLED, round(SAMPLED_SHARE * len(matches))),
        max_error=MAX_ERROR_PX * pixel_rad,
        seed=seed,
    )


def verify(pair: Pair, first: Features, second: Features, matches: np.ndarray, seed: int) -> PairMatches:
    """Keep those of the `matches`, the surest first, that one epipolar geometry explains."""
    unverified = PairMatches(pair, matches, matches[:0])
    candidates = _without_repeats_and_static(first, second, matches) if len(matches) else matches
    if len(candidates) < MIN_INLIERS:
        return unverified
    xy1 = first.keypoints[candidates[:, 0], :2]
    xy2 = second.keypoints[candidates[:, 1], :2]
    max_error_px = MAX_ERROR_PX * max(first.reduction, second.reduction)
    if first.sphere_size or second.sphere_size:
        fits = _spherical_fit(first, second, candidates, seed)
        is_verified = fits.sum() >= MIN_INLIERS + CHANCE_SHARE * len(candidates)
        return PairMatches(pair, matches, candidates[fits]) if is_verified else unverified
    fundamental, fits = _epipolar_fit(xy1, xy2, max_error_px, seed)
    homography, on_plane = _planar_fit(xy1, xy2, max_error_px, seed)
    is_planar = on_plane.sum() >= PLANAR_SHARE * fits.sum()
    if on_plane.sum() > fits.sum():  # an exact plane has no one F
        fits = on_plane
    if fits.sum() < MIN_INLIERS + CHANCE_SHARE * len(candidates):
        return unverified
    if _is_collinear(xy1[fits], max_error_px) or _is_collinear(xy2[fits], max_error_px):
        return unverified
    return PairMatches(pair, matches, candidates[fits], fundamental, homography if is_planar else None)
