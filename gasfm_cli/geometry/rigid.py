"""Rigid motions as matrices (..., 3, 4)."""

from __future__ import annotations

import numpy as np


def compose(second: np.ndarray, first: np.ndarray) -> np.ndarray:
    result = second[..., :3] @ first
    result[..., 3] += second[..., 3]
    return result


def invert(motion: np.ndarray) -> np.ndarray:
    back = motion[..., :3].swapaxes(-1, -2)
    return np.concatenate([back, -back @ motion[..., 3:]], axis=-1)
