"""Maps between rotations and rotation vectors. SciPy has them too, but is slow to import."""

from __future__ import annotations

import numpy as np


def exp(vectors: np.ndarray) -> np.ndarray:
    """(..., 3) to (..., 3, 3)."""
    angle = np.linalg.norm(vectors, axis=-1)[..., None, None]
    skew = np.cross(np.eye(3), vectors[..., None, :])
    return np.eye(3) + np.sinc(angle / np.pi) * skew + 0.5 * np.sinc(angle / (2 * np.pi)) ** 2 * (skew @ skew)


def from_quaternions(wxyz: np.ndarray) -> np.ndarray:
    """(..., 4) of any length to (..., 3, 3)."""
    unit = wxyz / np.linalg.norm(wxyz, axis=-1, keepdims=True)
    skew = np.cross(np.eye(3), unit[..., None, 1:])
    return np.eye(3) + 2 * unit[..., :1, None] * skew + 2 * skew @ skew


def _sine_axis(rotations: np.ndarray) -> np.ndarray:
    return (rotations[..., [2, 0, 1], [1, 2, 0]] - rotations[..., [1, 2, 0], [2, 0, 1]]) / 2


def angle(rotations: np.ndarray) -> np.ndarray:
    """In radians."""
    return np.arctan2(np.linalg.norm(_sine_axis(rotations), axis=-1), (np.trace(rotations, axis1=-2, axis2=-1) - 1) / 2)


def log(rotations: np.ndarray) -> np.ndarray:
    """(..., 3, 3) to (..., 3). The axis of an exact half turn is lost."""
    axis = _sine_axis(rotations)
    return axis * (angle(rotations) / np.maximum(np.linalg.norm(axis, axis=-1), 1e-300))[..., None]


def nearest(matrices: np.ndarray) -> np.ndarray:
    u, _, vt = np.linalg.svd(matrices)
    u[..., 2] *= np.linalg.det(u @ vt)[..., None]
    return u @ vt


def errors_deg(rotations: np.ndarray, true: np.ndarray) -> np.ndarray:
    """Per view, after the turn of the world that aligns the two sets best."""
    gaps = true.transpose(0, 2, 1) @ rotations
    return np.degrees(angle(gaps @ nearest(gaps.sum(axis=0)).T))
