"""From HDR frames (HLG or PQ, as ITU-R BT.2100 defines them) to ordinary 8-bit ones.

The curve is the same for every frame, so a surface keeps its brightness along the clip, as trainers assume. PyAV's
FFmpeg has no `zscale`, and its `scale` needs seconds to build a table and then either dims the picture or clips it.
"""

from __future__ import annotations

from functools import cache

import cv2
import numpy as np

PQ, HLG = 16, 18  # transfer characteristics, as ITU-T H.273 numbers them
HDR_TRANSFERS = (PQ, HLG)
WHITE_NITS = 203  # of paper, by BT.2408
PQ_PEAK_NITS = 10_000
HLG_PEAK_NITS = 1000
HLG_SYSTEM_GAMMA = 1.2  # at that peak
DISPLAY_GAMMA = 2.4  # BT.1886
KNEE = 0.6  # of white: up to here light is kept as it is, and above it compressed
BT2020_LUMA = ((0.2627, 0.6780, 0.0593),)
BT709_FROM_BT2020 = ((1.6605, -0.5876, -0.0728), (-0.1246, 1.1329, -0.0083), (-0.0182, -0.1006, 1.1187))


@cache
def _light_table(transfer: int) -> np.ndarray:
    """For each 16-bit signal, its light as a share of the peak: the display's for PQ, and the scene's for HLG."""
    signal = np.linspace(0, 1, 2**16)
    if transfer == PQ:
        power = signal ** (32 / 2523)
        light = ((power - 107 / 128).clip(min=0) / (2413 / 128 - 2392 / 128 * power)) ** (8192 / 1305)
    else:
        light = np.where(signal <= 0.5, signal**2 / 3, (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12)
    return light.astype(np.float32)


def _display_light(signal: np.ndarray, transfer: int) -> np.ndarray:
    """In units of white."""
    light = _light_table(transfer)[signal]
    if transfer == PQ:
        return light * (PQ_PEAK_NITS / WHITE_NITS)
    luminance = cv2.transform(light, np.array(BT2020_LUMA))
    return light * (HLG_PEAK_NITS / WHITE_NITS * luminance ** (HLG_SYSTEM_GAMMA - 1))[..., None]


def tone_map(signal: np.ndarray, transfer: int) -> np.ndarray:
    """From 16-bit RGB in BT.2020 (height, width, 3) to 8-bit RGB in BT.709. Highlights keep their hue and detail."""
    light = cv2.transform(_display_light(signal, transfer), np.array(BT709_FROM_BT2020)).clip(min=0)
    brightest = np.maximum.reduce(cv2.split(light)).clip(min=KNEE)
    excess = brightest - KNEE
    compressed = KNEE + excess / (1 + excess / (1 - KNEE))  # its slope is 1 at the knee, and its limit is white
    light *= (compressed / brightest)[..., None]
    return cv2.convertScaleAbs(light ** (1 / DISPLAY_GAMMA), alpha=255)
