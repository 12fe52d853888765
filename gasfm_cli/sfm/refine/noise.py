"""Measure the keypoints' noise, and choose the loss and the weights that suit it.

The errors are taken to follow Student's t, whose likelihood is a Cauchy loss. Heavy tails give that loss a small
scale; Gaussian errors give it so large a one that it is least squares.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gasfm_cli.geometry.rays import Rays

MAX_SAMPLES = 4_000
DEGREES = np.array([2.0, 2.5, 3.0, 4.0, 5.0, 7.0, 10.0, 15.0, 30.0, 100.0])  # of freedom of the t distribution
MIN_NOISE_PX = 0.01
ENOUGH_LONG_TRACKS = 150  # a view with fewer needs its two-view tracks at full weight
MIN_PAIR_WEIGHT = 0.05
MAX_NEARNESS = 3.0  # the inverse range, over its mean in the view, up to which a two-view track counts in full


@dataclass(frozen=True)
class Noise:
    sigma_px: float  # per axis, of Gaussian noise with the same median
    scale_px: float  # of the Cauchy loss


def measure_noise(rays: Rays, errors_px: np.ndarray) -> Noise:
    """From the errors (num_obs,) of a model near its optimum."""
    lengths = np.diff(rays.track_start)[rays.track]
    is_long = lengths >= 3  # the error of a two-view track has one dimension, and so another distribution
    sample = np.flatnonzero(is_long) if is_long.mean() > 0.1 else np.arange(rays.num_obs)
    sample = sample[:: len(sample) // MAX_SAMPLES + 1]
    squares = errors_px[sample] ** 2 / np.maximum(1 - 1.5 / lengths[sample], 0.25)  # a point absorbs 3 of 2 n errors
    median = max(float(np.median(squares)), MIN_NOISE_PX**2)
    scales_squared = median / (2 ** (2 / DEGREES) - 1)  # with which each t has this median
    tails = np.log1p(squares[:, None] / scales_squared).mean(axis=0)
    likelihood = np.log(DEGREES / scales_squared) - (DEGREES / 2 + 1) * tails
    return Noise(sigma_px=(median / (2 * np.log(2))) ** 0.5, scale_px=float(scales_squared[likelihood.argmax()] ** 0.5))


def _two_view_weights(rays: Rays, of_obs: np.ndarray, choose: np.ufunc) -> np.ndarray:
    """(num_tracks,): a two-view track gets the weight of one of its observations, and a longer track gets 1."""
    is_pair = np.diff(rays.track_start) == 2
    first = rays.track_start[:-1][is_pair]
    weights = np.ones(rays.num_tracks)
    weights[is_pair] = choose(of_obs[first], of_obs[first + 1])
    return weights


def track_weights(rays: Rays) -> np.ndarray:
    """Each track's weight (num_tracks,).

    A false match along an epipolar line fits perfectly as a two-view track, and pulls on the poses. So such tracks
    count only as far as one of their views lacks longer ones.
    """
    long_tracks = rays.per_view((np.diff(rays.track_start) != 2)[rays.track])
    of_view = np.clip((ENOUGH_LONG_TRACKS / (long_tracks + 1)) ** 2, MIN_PAIR_WEIGHT, 1)
    return _two_view_weights(rays, of_view[rays.view], np.maximum)


def leverage_weights(rays: Rays, centres: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A factor on each track's weight (num_tracks,), which lets no two-view track hold a camera far harder than others.

    A point holds a camera's position with the square of its inverse range. The point of a false match can lie right
    before the lens. It then bends the model until it fits, so no robust loss ever sees it as an outlier.
    """
    offsets = points[rays.track, :3] - centres[rays.view]
    nearness = (np.einsum("ka,ka->k", offsets, offsets) + 1e-200) ** -0.5
    usual = np.bincount(rays.view, nearness)[rays.view] / np.bincount(rays.view)[rays.view]
    return _two_view_weights(rays, np.minimum(1, MAX_NEARNESS * usual / nearness) ** 2, np.minimum)
