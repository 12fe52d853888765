"""Align a small patch of one image to another image, by inverse compositional Lucas-Kanade.

The warp is affine: the sample at offset u of the template lies at `centre + axes u` in the image. Both patches are
brought to zero mean and unit variance under Gaussian weights, so exposure does not matter. Positions are in COLMAP's
pixels, in which the first pixel's centre is at 0.5.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from gasfm_cli.runtime.compiled import inlined, kernel

SIDE = 12  # samples across a patch
TEMPLATE_SIDE = SIDE + 2  # with a border for the gradients
NUM_SAMPLES = SIDE * SIDE
NUM_PARAMETERS = 6  # the shift, and the change of the two axes
MAX_STEPS = 10
CONVERGED = 0.02  # the length of a step, in samples
WEIGHT_SIGMA = 3.0  # in samples
SHAPE_PRIOR = 0.2  # holds the axes near their prediction where the texture does not fix them


@dataclass(frozen=True, eq=False)
class Alignments:
    """The figures are NaN for a patch that left the image or did not converge."""

    xy: np.ndarray  # (num_patches, 2) the centres
    correlation: np.ndarray  # (num_patches,) with the template
    slack: np.ndarray  # (num_patches,) the shift, in samples, that the misfit could hide; large on an edge


def _offsets(side: int) -> tuple[np.ndarray, np.ndarray]:
    """u and v of the samples, row by row."""
    steps = np.arange(side, dtype=np.float32) - np.float32((side - 1) / 2)
    return np.tile(steps, side), np.repeat(steps, side)


class _Sampler(NamedTuple):
    """An image, the offsets of a patch's samples, and room to work in."""

    pairs: np.ndarray  # uint16: each pixel of the flattened image, together with the next
    height: int
    width: int
    u: np.ndarray
    v: np.ndarray
    across: np.ndarray  # each sample's offset from the pixel to its left
    down: np.ndarray  # and from the one above
    at: np.ndarray  # the index of that pixel
    fetched: np.ndarray  # (2 num_samples,) the pairs above and below each sample
    corners: np.ndarray  # (num_samples,) uint32, the same memory as `fetched`


def _sampler(image: np.ndarray, side: int) -> _Sampler:
    pairs = as_strided(image.ravel()[:2].view(np.uint16), shape=(image.size - 1,), strides=(1,), writeable=False)
    across, down = np.empty((2, side * side), np.float32)
    at, corners = np.empty((2, side * side), np.uint32)
    height, width = image.shape
    return _Sampler(pairs, height, width, *_offsets(side), across, down, at, corners.view(np.uint16), corners)


@inlined
def _byte(word: np.uint32, number: int) -> np.float32:
    return np.float32(np.uint8(word >> np.uint32(8 * number)))


@inlined
def _sample(sampler: _Sampler, warp: np.ndarray, out: np.ndarray) -> bool:
    """Bilinear samples through `warp` (2, 3), whose first column is the centre. False if any is outside the image.

    Fetching the pixels has a loop of its own, since it is the only part that vector instructions do not speed up.
    """
    pairs, height, width, u, v, across, down, at, fetched, corners = sampler
    x0, y0 = np.float32(warp[0, 0] - 0.5), np.float32(warp[1, 0] - 0.5)
    xu, xv, yu, yv = np.float32(warp[0, 1]), np.float32(warp[0, 2]), np.float32(warp[1, 1]), np.float32(warp[1, 2])
    reach_x = (abs(xu) + abs(xv)) * u[-1] + 0.01
    reach_y = (abs(yu) + abs(yv)) * u[-1] + 0.01
    if not (reach_x < x0 < width - 1 - reach_x and reach_y < y0 < height - 1 - reach_y):
        return False
    for k in range(len(u)):
        x = x0 + xu * u[k] + xv * v[k]
        y = y0 + yu * u[k] + yv * v[k]
        column, row = np.int32(x), np.int32(y)
        across[k] = x - np.float32(column)
        down[k] = y - np.float32(row)
        at[k] = row * width + column
    for k in range(len(u)):
        fetched[np.uint64(2 * k)] = pairs[at[k]]
        fetched[np.uint64(2 * k + 1)] = pairs[at[k] + np.uint64(width)]
    for k in range(len(u)):
        upper = _byte(corners[k], 0) + across[k] * (_byte(corners[k], 1) - _byte(corners[k], 0))
        lower = _byte(corners[k], 2) + across[k] * (_byte(corners[k], 3) - _byte(corners[k], 2))
        out[k] = upper + down[k] * (lower - upper)
    return True


@inlined
def _dot(first: np.ndarray, second: np.ndarray) -> np.float32:
    total = np.float32(0)
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@inlined
def _normalise(values: np.ndarray, roots: np.ndarray) -> np.float32:
    """Weigh by `roots`, a unit vector, remove the mean, and scale to unit length. Returns that scale."""
    mean = np.float32(0)
    for k in range(len(values)):
        mean += roots[k] * roots[k] * values[k]
    for k in range(len(values)):
        values[k] = roots[k] * (values[k] - mean)
    factor = np.float32(1 / math.sqrt(_dot(values, values) + 1e-6))
    for k in range(len(values)):
        values[k] *= factor
    return factor


@inlined
def _linearise(
    template: np.ndarray, u: np.ndarray, v: np.ndarray, roots: np.ndarray, values: np.ndarray, jacobian: np.ndarray
) -> None:
    """Fill the normalised `values` and their `jacobian` (NUM_PARAMETERS, NUM_SAMPLES)."""
    for row in range(SIDE):
        for column in range(SIDE):
            k, at = row * SIDE + column, (row + 1) * TEMPLATE_SIDE + column + 1
            values[k] = template[at]
            jacobian[0, k] = np.float32(template[at + 1]) - np.float32(template[at - 1])
            jacobian[1, k] = np.float32(template[at + TEMPLATE_SIDE]) - np.float32(template[at - TEMPLATE_SIDE])
    factor = _normalise(values, roots) / np.float32(2)
    for axis in range(2):
        for k in range(NUM_SAMPLES):
            jacobian[axis, k] *= factor * roots[k]
            jacobian[2 + axis, k] = jacobian[axis, k] * u[k]
            jacobian[4 + axis, k] = jacobian[axis, k] * v[k]
    for parameter in range(NUM_PARAMETERS):  # a change of the mean or the contrast is no change
        of_mean, of_contrast = _dot(jacobian[parameter], roots), _dot(jacobian[parameter], values)
        for k in range(NUM_SAMPLES):
            jacobian[parameter, k] -= of_mean * roots[k] + of_contrast * values[k]


@inlined
def _invert_normal_matrix(jacobian: np.ndarray, inverse: np.ndarray) -> None:
    """By Gauss-Jordan elimination in place, which needs no pivoting for a positive definite matrix."""
    for a in range(NUM_PARAMETERS):
        for b in range(a + 1):
            inverse[a, b] = inverse[b, a] = _dot(jacobian[a], jacobian[b])
        inverse[a, a] += SHAPE_PRIOR if a >= 2 else 1e-9
    for a in range(NUM_PARAMETERS):
        pivot = 1 / inverse[a, a]
        inverse[a, a] = 1.0
        for c in range(NUM_PARAMETERS):
            inverse[a, c] *= pivot
        for b in range(NUM_PARAMETERS):
            if b != a:
                share = inverse[b, a]
                inverse[b, a] = 0.0
                for c in range(NUM_PARAMETERS):
                    inverse[b, c] -= share * inverse[a, c]


@kernel
def _cut(sampler: _Sampler, warps: np.ndarray, templates: np.ndarray) -> None:
    values = np.empty(TEMPLATE_SIDE**2, np.float32)
    for i in range(len(warps)):
        if _sample(sampler, warps[i], values):
            low = high = values[0]
            for value in values:
                low, high = min(low, value), max(high, value)
            gain = np.float32(255 / (high - low + 1e-3))
            for k in range(len(values)):
                templates[i, k] = np.int32((values[k] - low) * gain + np.float32(0.5))


@kernel
def _align(sampler: _Sampler, templates: np.ndarray, warps: np.ndarray, roots: np.ndarray, quality: np.ndarray) -> None:
    """Moves the `warps`, and fills the rows of `quality`, correlation and slack, of those that converge."""
    wanted, found = np.empty(NUM_SAMPLES, np.float32), np.empty(NUM_SAMPLES, np.float32)
    jacobian = np.empty((NUM_PARAMETERS, NUM_SAMPLES), np.float32)
    inverse = np.empty((NUM_PARAMETERS, NUM_PARAMETERS))
    gradient, step, total = np.empty(NUM_PARAMETERS), np.empty(NUM_PARAMETERS), np.empty(NUM_PARAMETERS)
    for i in range(len(warps)):
        warp = warps[i]
        _linearise(templates[i], sampler.u, sampler.v, roots, wanted, jacobian)
        _invert_normal_matrix(jacobian, inverse)
        for a in range(NUM_PARAMETERS):
            total[a] = 0.0
        for _ in range(MAX_STEPS):
            if not _sample(sampler, warp, found):
                break
            _normalise(found, roots)
            for a in range(NUM_PARAMETERS):
                gradient[a] = _dot(jacobian[a], found) + (SHAPE_PRIOR * total[a] if a >= 2 else 0.0)
            for a in range(NUM_PARAMETERS):
                step[a] = 0.0
                for b in range(NUM_PARAMETERS):
                    step[a] -= inverse[a, b] * gradient[b]
                total[a] += step[a]
            for axis in range(2):
                along_u, along_v = warp[axis, 1], warp[axis, 2]
                for column in range(3):
                    warp[axis, column] += along_u * step[2 * column] + along_v * step[2 * column + 1]
            if step[0] ** 2 + step[1] ** 2 < CONVERGED**2:
                quality[i, 0] = _dot(wanted, found)
                quality[i, 1] = math.sqrt(2 * max(1 - quality[i, 0], 1e-4) * (inverse[0, 0] + inverse[1, 1]))
                break


def cut_templates(image: np.ndarray, warps: np.ndarray) -> np.ndarray:
    """(num_patches, TEMPLATE_SIDE^2) uint8 from the uint8 `image`. One that reaches outside it is blank."""
    templates = np.zeros((len(warps), TEMPLATE_SIDE**2), np.uint8)
    _cut(_sampler(image, TEMPLATE_SIDE), warps, templates)
    return templates


def align_patches(image: np.ndarray, templates: np.ndarray, warps: np.ndarray) -> Alignments:
    """Find the `templates` in the uint8 `image`, starting from the `warps` (num_patches, 2, 3)."""
    sampler = _sampler(image, SIDE)
    roots = np.exp(-(sampler.u**2 + sampler.v**2) / (4 * WEIGHT_SIGMA**2))  # of the weights
    warps = warps.copy()
    quality = np.full((len(warps), 2), np.nan)
    _align(sampler, templates, warps, roots / np.linalg.norm(roots), quality)
    return Alignments(xy=warps[:, :, 0], correlation=quality[:, 0], slack=quality[:, 1])
