"""Split 3 x 4 camera matrices, at any scale and sign, into K and a pose."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.scene import Poses

ROTATION_TOLERANCE = 0.02  # of R R^T, which files with three decimals meet


def is_rotation(matrices: np.ndarray) -> np.ndarray:
    """Which of the matrices (num_views, 3, 3) are rotations, up to rounding."""
    bounded = np.nan_to_num(matrices).clip(-2, 2)
    gaps = np.abs(bounded @ bounded.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
    return (gaps < ROTATION_TOLERANCE) & (np.linalg.det(bounded) > 0) & np.isfinite(matrices).all(axis=(1, 2))


def decompose(path: Path, matrices: np.ndarray) -> tuple[np.ndarray, Poses]:
    """K (num_views, 3, 3) and the poses. A matrix that is singular or not finite gives NaN."""
    if matrices.ndim != 3 or matrices.shape[1:] != (3, 4) or matrices.dtype.kind not in "iuf":
        raise InputError(
            f"{path}: the camera matrices have the shape {matrices.shape}; give one 3 x 4 matrix per image."
        )
    matrices = np.nan_to_num(matrices.astype(float), posinf=0, neginf=0)
    valid = np.linalg.matrix_rank(matrices[:, :, :3]) == 3
    matrices = np.where(valid[:, None, None], matrices, np.eye(3, 4))
    left = matrices[:, :, :3] * np.sign(np.linalg.det(matrices[:, :, :3]))[:, None, None]
    q, r = np.linalg.qr(left[:, ::-1].transpose(0, 2, 1))  # RQ, by reversing the rows
    k, rotations = r.transpose(0, 2, 1)[:, ::-1, ::-1], q.transpose(0, 2, 1)[:, ::-1]
    signs = np.sign(np.einsum("vaa->va", k))
    k, rotations = k * signs[:, None, :], rotations * signs[:, :, None]
    centres = -np.linalg.solve(matrices[:, :, :3], matrices[:, :, 3:])[:, :, 0]
    return np.where(valid[:, None, None], k / k[:, 2:, 2:], np.nan), Poses(rotations, centres).only(valid)
