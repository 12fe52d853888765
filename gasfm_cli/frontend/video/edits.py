"""Find the frames that an editor has added or spoilt: title cards, blank frames, and the fades that lead to them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gasfm_cli.frontend.video.motion import FrameMeasure

BLANK_CONTRAST = 0.15  # of the clip's usual contrast
BLANK_LEVELS = 32  # how far the mean of a blank frame may be from black or white
FADED_CONTRAST = 0.85  # of the most that the clip reaches within LOOK_AHEAD_S, away from the blank frames
LOOK_AHEAD_S = 1.0
MAX_FADE_S = 5.0
CARD_FLAT_SHARE = 0.5
CARD_TRAVEL = 0.02  # in longer sides: text that fades in seems to move a little
MIN_CARD_FRAMES = 3


def _blank(frames: Sequence[FrameMeasure]) -> np.ndarray:
    contrast = np.array([frame.contrast for frame in frames])
    brightness = np.array([frame.brightness for frame in frames])
    is_black_or_white = np.minimum(brightness, 255 - brightness) < BLANK_LEVELS
    return is_black_or_white & (contrast < BLANK_CONTRAST * np.quantile(contrast, 0.9))


def _title_cards(frames: Sequence[FrameMeasure]) -> np.ndarray:
    """Whole shots that stand still and are mostly of one colour."""
    is_card = np.zeros(len(frames), bool)
    starts = [i for i, frame in enumerate(frames) if frame.starts_shot or i == 0]
    for start, end in zip(starts, [*starts[1:], len(frames)], strict=True):
        shot = frames[start:end]
        is_still = shot[-1].travel - shot[0].travel < CARD_TRAVEL
        is_flat = np.median([frame.flat_share for frame in shot]) > CARD_FLAT_SHARE
        is_card[start:end] = len(shot) >= MIN_CARD_FRAMES and is_still and is_flat
    return is_card


def _fades_in(contrast: np.ndarray, is_blank: np.ndarray, rate: float) -> np.ndarray:
    """The frames after a blank one, for as long as the contrast is still rising."""
    is_faded = np.zeros(len(contrast), bool)
    look_ahead = max(round(LOOK_AHEAD_S * rate), 2)
    for start in (np.flatnonzero(is_blank[:-1] & ~is_blank[1:]) + 1).tolist():
        for i in range(start, min(start + round(MAX_FADE_S * rate), len(contrast))):
            if contrast[i] >= FADED_CONTRAST * contrast[i : i + look_ahead].max():
                break
            is_faded[i] = True
    return is_faded


def find_spoilt(frames: Sequence[FrameMeasure], rate: float) -> np.ndarray:
    """A mask of the frames that do not show the scene as it is. `rate` is in frames a second.

    Only a fade from or to a blank frame counts, since a walk into the shade lowers the contrast too.
    """
    is_blank = _blank(frames)
    is_card = _title_cards(frames)
    if (is_blank | is_card).all():  # a slide show, of an object before a plain backdrop
        is_card[:] = False
    contrast = np.array([frame.contrast for frame in frames]) * ~is_card
    fades_out = _fades_in(contrast[::-1], is_blank[::-1], rate)[::-1]
    return is_blank | is_card | _fades_in(contrast, is_blank, rate) | fades_out
