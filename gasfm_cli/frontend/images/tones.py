"""Bring values of more than 8 bits to the 8 that features, colours and trainers use."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

WHITE_16_BITS = 2**16 - 1
MAX_SENSOR_WHITE = 2**14  # sensors count to 10, 12 or 14 bits; a developed photo uses all 16
LINEAR_MEDIAN = 0.25  # of white: middle grey is 0.18 in linear light, and 0.46 in sRGB
SAMPLED_SIDE_PX = 256  # enough for a median


@dataclass(frozen=True)
class Levels:
    """Of one deep photo."""

    white: float  # the value that its brightest pixel implies for white
    median: float
    is_declared_linear: bool  # by its colour profile or gamma

    @classmethod
    def of(cls, values: np.ndarray, is_declared_linear: bool) -> Levels:
        white = 2.0 ** math.ceil(math.log2(max(float(values.max()), 1.0)))
        if MAX_SENSOR_WHITE < white <= WHITE_16_BITS + 1:
            white = WHITE_16_BITS
        stride = len(values) // SAMPLED_SIDE_PX + 1
        return cls(white, float(np.median(values[::stride, ::stride])), is_declared_linear)


def _srgb_from_linear(light: np.ndarray) -> np.ndarray:
    return np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


@dataclass(frozen=True)
class Tones:
    """How deep values become 8 bits."""

    white: float
    is_linear: bool  # the values are proportional to light, and get sRGB's curve

    @classmethod
    def of(cls, levels: Sequence[Levels]) -> Tones:
        """One mapping for photos of one camera, so that a darker photo stays darker.

        Files seldom say that they are linear. A sensor's counts are taken to be, if even the brightest photo is dark.
        """
        white = max(own.white for own in levels)
        looks_linear = white <= MAX_SENSOR_WHITE and max(own.median for own in levels) < LINEAR_MEDIAN * white
        return cls(white, looks_linear or any(own.is_declared_linear for own in levels))

    def _mapped(self, values: np.ndarray) -> np.ndarray:
        shares = (values.astype(np.float32) / self.white).clip(0, 1)
        return (255 * (_srgb_from_linear(shares) if self.is_linear else shares)).round().astype(np.uint8)

    def to_8_bits(self, values: np.ndarray) -> np.ndarray:
        if values.dtype == np.uint16:
            return self._mapped(np.arange(WHITE_16_BITS + 1))[values]
        return self._mapped(values)
