"""SIFT's orientations and descriptors.

Both come from the gradients of a patch that is resampled to a fixed grid. So the weights are tables, and most of the
work runs in vector instructions.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import as_strided

from gasfm_cli.frontend.features.scale_space import sigma_at
from gasfm_cli.runtime.compiled import inlined, kernel

# Lengths are in units of a blob's scale.
ANGLE_SIDE = 11  # gradients across the patch that gives the orientation
ANGLE_SPACING = 0.7
ANGLE_WINDOW = 1.6  # the sigma of the gradients' weights
ANGLE_BINS = 36
ANGLE_SMOOTHING = 3  # passes of a binomial filter over the histogram
MIN_PEAK = 0.8  # as a share of the highest, for a peak of the histogram to give a feature

SIDE = 16  # gradients across the patch that gives the descriptor
SPACING = 0.9
CELL_WIDTH = 3.0
CELLS = 4  # across a descriptor
DIRECTIONS = 8  # per cell
NUM_DIMENSIONS = CELLS * CELLS * DIRECTIONS
MAX_ENTRY = 0.2  # of a descriptor of unit length, so that no single edge dominates it
DESCRIPTOR_NORM = 512  # as COLMAP stores them


@dataclass(frozen=True, eq=False)
class _Gradients:
    """Both are (num_patches, side, side + 1). The last column is only padding."""

    lengths: np.ndarray
    turns: np.ndarray  # their directions, from 0 to 1, from the patch's first axis towards its second


@inlined
def _turns(x: np.float32, y: np.float32) -> np.float32:
    """atan2(y, x) in turns from 0 to 1, to within 0.3°."""
    ratio = min(abs(x), abs(y)) / max(max(abs(x), abs(y)), np.float32(1e-12))
    turns = ratio * (np.float32(0.125) + np.float32(0.0435) * (np.float32(1) - ratio))
    turns = np.float32(0.25) - turns if abs(y) > abs(x) else turns
    turns = np.float32(0.5) - turns if x < 0 else turns
    return np.float32(1) - turns if y < 0 else turns


@kernel
def _sample_gradients(
    pairs: np.ndarray,
    height: int,
    width: int,
    frames: np.ndarray,
    grid: np.ndarray,
    scratch: np.ndarray,
    at: np.ndarray,
    fetched: np.ndarray,
    corners: np.ndarray,
    lengths: np.ndarray,
    turns: np.ndarray,
) -> None:
    """Each of the `frames` has a patch's column, row and layer, and one step along its first axis.

    Fetching the pixels is the only part that is not vectorised. So `pairs` gives each pixel of the octave together
    with the next as one number, and `corners` are the pixels in the pairs that were `fetched`.
    """
    zero, last_x, last_y = np.float32(0), np.float32(width - 1.01), np.float32(height - 1.01)
    num_samples = grid.shape[1]
    stride = np.uint64(num_samples - lengths.shape[1] - 1)
    one = np.uint64(1)
    for i in range(len(frames)):
        centre_x, centre_y, step_x, step_y = frames[i, 0], frames[i, 1], frames[i, 3], frames[i, 4]
        for k in range(num_samples):
            x = min(max(centre_x + step_x * grid[0, k] - step_y * grid[1, k], zero), last_x)
            y = min(max(centre_y + step_y * grid[0, k] + step_x * grid[1, k], zero), last_y)
            column, row = np.int32(x), np.int32(y)
            scratch[0, k] = x - np.float32(column)
            scratch[1, k] = y - np.float32(row)
            at[k] = row * width + column
        start = int(frames[i, 2]) * height * width
        for k in range(num_samples):
            fetched[0, k] = pairs[np.uint64(start + at[k])]
            fetched[1, k] = pairs[np.uint64(start + width + at[k])]
        for k in range(num_samples):
            left, right = np.uint64(2 * k), np.uint64(2 * k + 1)
            upper = corners[0, left] + scratch[0, k] * (corners[0, right] - corners[0, left])
            lower = corners[1, left] + scratch[0, k] * (corners[1, right] - corners[1, left])
            scratch[2, k] = upper + scratch[1, k] * (lower - upper)
        for j in range(np.uint64(lengths.shape[1])):  # each gradient lies between four samples
            falling = scratch[2, j + stride + one] - scratch[2, j]
            rising = scratch[2, j + one] - scratch[2, j + stride]
            lengths[i, j] = math.sqrt(falling * falling + rising * rising)
            turns[i, j] = _turns(falling + rising, falling - rising)


def _gradients(octave: np.ndarray, positions: np.ndarray, angles: np.ndarray, side: int, spacing: float) -> _Gradients:
    """The patches come from the layer below the blob's, since sampling them blurs too."""
    layers = np.maximum(np.round(positions[:, 2]) - 1, 0)
    steps = spacing * sigma_at(positions[:, 2])
    frames = np.column_stack([positions[:, :2], layers, steps * np.cos(angles), steps * np.sin(angles)])
    num_samples = (side + 1) ** 2 + 1
    rows, columns = np.divmod(np.arange(num_samples), side + 1)
    grid = np.array([columns, rows], np.float32) - np.float32(side / 2)
    pairs = as_strided(octave.ravel()[:2].view(np.uint64), shape=(octave.size - 1,), strides=(octave.itemsize,))
    scratch = np.empty((3, num_samples), np.float32)
    at = np.empty(num_samples, np.uint32)
    fetched = np.empty((2, num_samples), np.uint64)
    lengths, turns = np.empty((2, len(frames), side * (side + 1)), np.float32)
    height, width = octave.shape[1:]
    _sample_gradients(
        pairs,
        height,
        width,
        frames.astype(np.float32),
        grid,
        scratch,
        at,
        fetched,
        fetched.view(np.float32),
        lengths,
        turns,
    )
    return _Gradients(lengths.reshape(-1, side, side + 1), turns.reshape(-1, side, side + 1))


def _offsets(side: int, spacing: float) -> np.ndarray:
    return spacing * (np.arange(side) - (side - 1) / 2)


@kernel
def _vote(lengths: np.ndarray, turns: np.ndarray, weights: np.ndarray, histograms: np.ndarray) -> None:
    """Each gradient is shared between two bins. `histograms` has two more, which stand for the first two."""
    for i in range(len(lengths)):
        for row in range(ANGLE_SIDE):
            for column in range(ANGLE_SIDE):
                place = turns[i, row, column] * np.float32(ANGLE_BINS)
                lower = np.uint32(place)
                vote = weights[row] * weights[column] * lengths[i, row, column]
                upper_vote = vote * (place - np.float32(lower))
                histograms[i, lower] += vote - upper_vote
                histograms[i, lower + np.uint32(1)] += upper_vote


def find_orientations(octave: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The main directions of the gradients around blobs: for each, the index of its blob, and its angle in radians."""
    gradients = _gradients(octave, positions, np.zeros(len(positions)), side=ANGLE_SIDE, spacing=ANGLE_SPACING)
    weights = np.exp(-0.5 * (_offsets(ANGLE_SIDE, ANGLE_SPACING) / ANGLE_WINDOW) ** 2).astype(np.float32)
    histograms = np.zeros((len(positions), ANGLE_BINS + 2), np.float32)
    _vote(gradients.lengths, gradients.turns, weights, histograms)
    histograms[:, :2] += histograms[:, ANGLE_BINS:]
    reach = ANGLE_SMOOTHING + 1
    smooth = histograms.T[np.arange(-reach, ANGLE_BINS + reach) % ANGLE_BINS]  # (bins, blobs), wrapped around
    for _ in range(2 * ANGLE_SMOOTHING):
        smooth = smooth[:-1] + smooth[1:]
    before, own, after = smooth[:-2], smooth[1:-1], smooth[2:]
    is_peak = (own > before) & (own >= after) & (own >= MIN_PEAK * own.max(axis=0))
    blob_idx, peaks = np.nonzero(is_peak.T)
    rise = own[peaks, blob_idx] - before[peaks, blob_idx]
    fall = own[peaks, blob_idx] - after[peaks, blob_idx]
    vertices = peaks + 0.5 * (rise - fall) / (rise + fall)  # of the parabolas
    return blob_idx, vertices % ANGLE_BINS * (2 * math.pi / ANGLE_BINS)


@kernel
def _pool(lengths: np.ndarray, turns: np.ndarray, weights: np.ndarray, entries: np.ndarray) -> None:
    """Sum the gradients by direction: down the patch's columns into a band, and along the band into its cells.

    `weights` (CELLS, SIDE) are the shares that the cells along one axis take of the gradients along it.
    """
    votes = np.empty((SIDE, SIDE * DIRECTIONS), np.float32)
    band = np.empty(SIDE * DIRECTIONS, np.float32)
    for i in range(len(lengths)):
        for row in range(SIDE):
            for k in range(SIDE * DIRECTIONS):
                votes[row, k] = 0
            for column in range(SIDE):
                place = (np.float32(1) - turns[i, row, column]) * np.float32(DIRECTIONS)  # Lowe counts anticlockwise
                lower = np.int32(place)
                upper_vote = lengths[i, row, column] * (place - np.float32(lower))
                votes[row, column * DIRECTIONS + lower % DIRECTIONS] = lengths[i, row, column] - upper_vote
                votes[row, column * DIRECTIONS + (lower + 1) % DIRECTIONS] = upper_vote
        for cell_row in range(CELLS):
            for k in range(SIDE * DIRECTIONS):
                total = np.float32(0)
                for row in range(SIDE):
                    total += weights[cell_row, row] * votes[row, k]
                band[k] = total
            for cell_column in range(CELLS):
                for direction in range(DIRECTIONS):
                    total = np.float32(0)
                    for column in range(SIDE):
                        total += weights[cell_column, column] * band[column * DIRECTIONS + direction]
                    entries[i, (cell_row * CELLS + cell_column) * DIRECTIONS + direction] = total


def describe(octave: np.ndarray, positions: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """(num_features, NUM_DIMENSIONS) uint8 RootSIFT."""
    gradients = _gradients(octave, positions, angles, side=SIDE, spacing=SPACING)
    offsets = _offsets(SIDE, SPACING / CELL_WIDTH)
    shares = np.maximum(1 - np.abs(offsets - _offsets(CELLS, 1)[:, None]), 0)
    weights = shares * np.exp(-0.5 * (offsets / (CELLS / 2)) ** 2)
    entries = np.empty((len(positions), NUM_DIMENSIONS), np.float32)
    _pool(gradients.lengths, gradients.turns, weights.astype(np.float32), entries)
    norms = np.sqrt(np.einsum("fd,fd->f", entries, entries))
    np.minimum(entries, MAX_ENTRY * norms[:, None], out=entries)
    entries *= DESCRIPTOR_NORM**2 / np.maximum(entries.sum(axis=1, keepdims=True), 1e-9)
    return np.minimum(np.sqrt(entries) + 0.5, 255).astype(np.uint8)
