"""SIFT's detector: a blob is an extremum, in place and in scale, of the differences between an octave's layers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gasfm_cli.frontend.features.scale_space import LAYERS
from gasfm_cli.runtime.compiled import inlined, kernel

MIN_CONTRAST = 0.85  # in grey levels. Low, for dim and plain scenes; elsewhere the strongest features fill the quota
MIN_SAMPLE = 0.8 * MIN_CONTRAST  # of an extremum, whose peak lies between the samples
EDGE_RATIO = 10  # between a blob's two curvatures, at most
BORDER_PX = 3  # of an octave, where no blobs are sought
MAX_OFFSET = 0.6  # of a blob from its sample; over a half, or it could move to and fro between two
MAX_MOVES = 4  # to another sample
PIXELS_PER_BLOB = 8  # sets the room for an octave's blobs; even noise has far fewer


@dataclass(frozen=True, eq=False)
class Blobs:
    octave: np.ndarray  # (num_blobs,) rising
    position: np.ndarray  # (num_blobs, 3) column, row and layer in the octave, all fractional
    contrast: np.ndarray  # (num_blobs,) in grey levels


@inlined
def _difference(octave: np.ndarray, s: int, y: int, x: int) -> float:
    """The indices are unsigned, or Numba would allow for negative ones, and no loop over a row would be vectorised."""
    row, column = np.uint64(y), np.uint64(x)
    return octave[np.uint64(s + 1), row, column] - octave[np.uint64(s), row, column]


@inlined
def _locate(octave: np.ndarray, s: int, y: int, x: int, blobs: np.ndarray, idx: int) -> bool:
    """Fill a row of `blobs` from the quadric through the samples around an extremum. False if faint or on an edge."""
    _, height, width = octave.shape
    for _ in range(MAX_MOVES):
        value = _difference(octave, s, y, x)
        dx = dy = ds = xy = xs = ys = 0.0
        xx = yy = ss = -2.0 * value
        for a in range(-1, 2, 2):
            along_x = _difference(octave, s, y, x + a)
            along_y = _difference(octave, s, y + a, x)
            along_s = _difference(octave, s + a, y, x)
            dx, dy, ds = dx + a / 2 * along_x, dy + a / 2 * along_y, ds + a / 2 * along_s
            xx, yy, ss = xx + along_x, yy + along_y, ss + along_s
            for b in range(-1, 2, 2):
                xy += a * b / 4 * _difference(octave, s, y + a, x + b)
                xs += a * b / 4 * _difference(octave, s + a, y, x + b)
                ys += a * b / 4 * _difference(octave, s + a, y + b, x)
        # Newton's step, by the cofactors of the Hessian.
        c_xx, c_yy, c_ss = yy * ss - ys * ys, xx * ss - xs * xs, xx * yy - xy * xy
        c_xy, c_xs, c_ys = xs * ys - xy * ss, xy * ys - xs * yy, xy * xs - xx * ys
        factor = -1 / (xx * c_xx + xy * c_xy + xs * c_xs)
        step_x = factor * (c_xx * dx + c_xy * dy + c_xs * ds)
        step_y = factor * (c_xy * dx + c_yy * dy + c_ys * ds)
        step_s = factor * (c_xs * dx + c_ys * dy + c_ss * ds)
        if abs(step_x) < MAX_OFFSET and abs(step_y) < MAX_OFFSET and abs(step_s) < MAX_OFFSET:
            contrast = abs(value + (dx * step_x + dy * step_y + ds * step_s) / 2)
            blobs[idx, 0] = x + step_x
            blobs[idx, 1] = y + step_y
            blobs[idx, 2] = s + step_s
            blobs[idx, 3] = contrast
            return contrast >= MIN_CONTRAST and (xx + yy) ** 2 * EDGE_RATIO < (EDGE_RATIO + 1) ** 2 * c_ss
        is_inside = BORDER_PX < x + step_x < width - 1 - BORDER_PX and BORDER_PX < y + step_y < height - 1 - BORDER_PX
        if not (is_inside and 0.5 < s + step_s < LAYERS + 0.5):
            break
        x, y, s = int(x + step_x + 0.5), int(y + step_y + 0.5), int(s + step_s + 0.5)
    return False


@inlined
def _highest_around(rows: np.ndarray, s: int, x: int) -> np.float32:
    highest = np.float32(MIN_SAMPLE)
    for layer in range(-1, 2):
        for column in range(-1, 2):
            highest = max(highest, rows[np.uint64(s + layer), np.uint64(x + column)])
    return highest


@kernel
def _scan(
    octave: np.ndarray,
    highs: np.ndarray,
    lows: np.ndarray,
    is_extremum: np.ndarray,
    words: np.ndarray,
    blobs: np.ndarray,
) -> int:
    """Returns how many rows of `blobs` it has filled.

    `highs` and the negated `lows` take each difference's extremes over three rows. `words` are the bytes of
    `is_extremum`, which are mostly zero, eight at a time.
    """
    _, height, width = octave.shape
    count = 0
    for y in range(BORDER_PX, height - BORDER_PX):
        for s in range(LAYERS + 2):
            for x in range(width):
                above = _difference(octave, s, y - 1, x)
                own = _difference(octave, s, y, x)
                below = _difference(octave, s, y + 1, x)
                highs[s, np.uint64(x)] = max(max(above, own), below)
                lows[s, np.uint64(x)] = max(max(-above, -own), -below)
        for s in range(1, LAYERS + 1):
            for x in range(BORDER_PX, width - BORDER_PX):
                own = _difference(octave, s, y, x)
                is_highest = own >= _highest_around(highs, s, x)
                is_extremum[np.uint64(x)] = is_highest | (-own >= _highest_around(lows, s, x))
            for word in range(len(words)):
                if words[word]:
                    for x in range(8 * word, 8 * word + 8):
                        if is_extremum[x] and count < len(blobs) and _locate(octave, s, y, x, blobs, count):
                            count += 1
    return count


def _blobs_in(octave: np.ndarray) -> np.ndarray:
    """(num_blobs, 4) their positions and contrasts."""
    _, height, width = octave.shape
    blobs = np.empty((height * width // PIXELS_PER_BLOB, 4), np.float32)
    highs, lows = np.empty((2, LAYERS + 2, width), np.float32)
    words = np.zeros(width // 8 + 1, np.uint64)
    count = _scan(octave, highs, lows, words.view(np.uint8), words, blobs)
    places = blobs[:count].view(np.uint64)[:, 0]  # column and row as one number
    _, first = np.unique(places, return_index=True)  # two extrema may lead to one blob
    return blobs[np.sort(first)]


def find_blobs(octaves: list[np.ndarray]) -> Blobs:
    by_octave = [_blobs_in(octave) for octave in octaves]
    rows = np.concatenate(by_octave)
    numbers = np.repeat(np.arange(len(octaves)), [len(own) for own in by_octave])
    return Blobs(octave=numbers, position=rows[:, :3], contrast=rows[:, 3])
