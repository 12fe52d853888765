"""SIFT's Gaussian pyramid.

Lowe doubles the image and blurs it by 1.6 px. This pyramid begins at the image's own size, with about half that blur.
So it holds nearly the same scales in a quarter of the pixels.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from gasfm_cli.runtime.compiled import inlined, kernel

SIGMA = 0.9  # of an octave's first layer, in its pixels. A smaller one gives more features, but no more matches
LAYERS = 3  # over which the blur doubles
MIN_SIDE_PX = 12  # of an octave after the first
FILTER_REACH = 3  # in sigmas, at least
TAPS_AT_ONCE = 3  # on each side of a filter's centre


@inlined
def _filter_row(source: np.ndarray, starts: np.ndarray, taps: np.ndarray, out: np.ndarray, at: int, width: int) -> None:
    """Fill `out` from `at` on with a sum of rows: tap k weighs the two that begin at `starts[k]` in `source`.

    The indices are unsigned, or Numba would allow for negative ones, and the loops would not be vectorised.
    """
    first, count = np.uint64(at), np.uint64(width)
    middle, weight = starts[0, 0], taps[0]
    for x in range(count):
        out[first + x] = weight * source[middle + x]
    for k in range(1, len(taps), TAPS_AT_ONCE):
        near, near_before, near_after = taps[k], starts[k, 0], starts[k, 1]
        mid, mid_before, mid_after = taps[k + 1], starts[k + 1, 0], starts[k + 1, 1]
        far, far_before, far_after = taps[k + 2], starts[k + 2, 0], starts[k + 2, 1]
        for x in range(count):
            out[first + x] += (
                near * (source[near_before + x] + source[near_after + x])
                + mid * (source[mid_before + x] + source[mid_after + x])
                + far * (source[far_before + x] + source[far_after + x])
            )


@kernel
def _filter(
    image: np.ndarray, width: int, taps: np.ndarray, out: np.ndarray, padded: np.ndarray, starts: np.ndarray
) -> None:
    """Each row of `out` is filtered down the columns into `padded`, and then along the row. The images are flat."""
    height = len(image) // width
    reach = len(taps) - 1
    for y in range(height):
        for k in range(len(taps)):
            starts[k, 0] = max(y - k, 0) * width
            starts[k, 1] = min(y + k, height - 1) * width
        _filter_row(image, starts, taps, padded, reach, width)
        for k in range(len(taps)):
            padded[k] = padded[reach]
            padded[reach + width - 1 + k] = padded[reach + width - 1]
            starts[k, 0] = reach - k
            starts[k, 1] = reach + k
        _filter_row(padded, starts, taps, out, y * width, width)


@cache
def _taps(sigma: float) -> np.ndarray:
    """Half of a Gaussian filter, from its centre on."""
    reach = TAPS_AT_ONCE * math.ceil(FILTER_REACH * sigma / TAPS_AT_ONCE)
    taps = np.exp(-0.5 * (np.arange(reach + 1) / sigma) ** 2)
    return (taps / (2 * taps.sum() - taps[0])).astype(np.float32)


def blur(image: np.ndarray, sigma: float, out: np.ndarray) -> None:
    """As OpenCV's GaussianBlur with a replicated border, in half the time. Both images are contiguous float32."""
    taps = _taps(sigma)
    width = image.shape[1]
    padded = np.empty(width + 2 * len(taps), np.float32)
    _filter(image.ravel(), width, taps, out.ravel(), padded, np.empty((len(taps), 2), np.uint64))


def sigma_at(layer: np.ndarray) -> np.ndarray:
    """The blur of a layer, which may be fractional, in its octave's pixels."""
    return SIGMA * 2 ** (layer / LAYERS)


def build_octaves(grey: np.ndarray) -> list[np.ndarray]:
    """Each is (LAYERS + 3, height, width) float32. The pixel i of the octave n lies on the image's pixel i * 2^n."""
    added_sigmas = np.sqrt(np.diff(sigma_at(np.arange(LAYERS + 3)) ** 2)).tolist()
    octave = np.empty((LAYERS + 3, *grey.shape), np.float32)
    blur(grey.astype(np.float32, order="C"), SIGMA, out=octave[0])
    octaves = []
    while True:
        for layer, sigma in enumerate(added_sigmas):
            blur(octave[layer], sigma, out=octave[layer + 1])
        octaves.append(octave)
        halved = octave[LAYERS, ::2, ::2]
        if min(halved.shape) < MIN_SIDE_PX:
            return octaves
        octave = np.empty((LAYERS + 3, *halved.shape), np.float32)
        octave[0] = halved
