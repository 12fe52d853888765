"""A sketch of a SIFT descriptor: 32 signed bytes that rank its neighbours nearly as its 128 do.

A descriptor is a grid of 4 x 4 cells with 8 directions each. Most of its variance lies in the low frequencies of a
cosine transform over the grid and a Fourier transform over the directions. The sketch holds those coefficients.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from gasfm_cli.runtime.compiled import kernel

DIMENSIONS = 128
SKETCH_DIMENSIONS = 32
# The search works in 16 bits. Few descriptors of COLMAP's length, 512, reach the first bound, and none the second.
MAX_COEFFICIENT = 90  # then a sum of two products fits
MAX_SKETCH_NORM = 180  # and so does a score
MEAN_VALUE = 32  # about that of a descriptor's bytes
BASIS_LENGTH = 340  # with the shift, a sketch has a third of the descriptor's scale
BASIS_SHIFT = 10

# For each pair of frequencies over the grid, the harmonics of the direction. Even numbers are sines and odd ones
# cosines: 0 is the mean, 1 and 2 make one turn, 3 and 4 two turns. A descriptor is turned to its strongest direction,
# so it varies most in the cosines along that direction and in the sines across it.
HARMONICS = {
    (0, 0): (0, 1, 2, 3, 4, 5, 7),
    (0, 1): (0, 1, 2, 3, 4),
    (0, 2): (0, 1, 3),
    (0, 3): (1,),
    (1, 0): (0, 1, 2, 3, 4),
    (1, 1): (1, 2, 3, 4),
    (1, 2): (1, 2),
    (2, 0): (2, 3),
    (2, 1): (2,),
    (3, 0): (2,),
    (3, 1): (2,),
}


@cache
def _basis() -> np.ndarray:
    """(SKETCH_DIMENSIONS, DIMENSIONS) orthogonal rows, rounded so that every machine computes the same sketch."""
    row, column, direction = np.indices((4, 4, 8)).reshape(3, -1)
    waves = []
    for (down, across), harmonics in HARMONICS.items():
        over_grid = np.cos(np.pi * down * (row + 0.5) / 4) * np.cos(np.pi * across * (column + 0.5) / 4)
        for harmonic in harmonics:
            phase = 2 * np.pi * ((harmonic + 1) // 2) * direction / 8
            waves.append(over_grid * (np.sin(phase) if harmonic in (2, 4, 6) else np.cos(phase)))
    return np.round(BASIS_LENGTH * np.array(waves) / np.linalg.norm(waves, axis=1, keepdims=True)).astype(np.int16)


@kernel
def _project(values: np.ndarray, basis: np.ndarray, sketches: np.ndarray) -> None:
    for feature in range(len(values)):
        squared_norm = 0
        for axis in range(SKETCH_DIMENSIONS):
            total = np.int32(1 << (BASIS_SHIFT - 1))
            for i in range(DIMENSIONS):
                total = np.int32(total + np.int16(values[feature, i] - MEAN_VALUE) * basis[axis, i])
            coefficient = min(max(int(total) >> BASIS_SHIFT, -MAX_COEFFICIENT), MAX_COEFFICIENT)
            sketches[feature, axis] = coefficient
            squared_norm += coefficient * coefficient
        if squared_norm > MAX_SKETCH_NORM**2:
            for axis in range(SKETCH_DIMENSIONS):
                sketches[feature, axis] = int(sketches[feature, axis] * MAX_SKETCH_NORM / math.sqrt(squared_norm))


def sketch(values: np.ndarray) -> np.ndarray:
    """(num_features, SKETCH_DIMENSIONS) int8, of descriptors (num_features, DIMENSIONS) uint8."""
    sketches = np.empty((len(values), SKETCH_DIMENSIONS), np.int8)
    _project(values, _basis(), sketches)
    return sketches
