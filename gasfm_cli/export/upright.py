"""Find which way is up in a model, from how its photos were held."""

from __future__ import annotations

import numpy as np
from scipy.spatial.transform import Rotation

ROLL_NOISE = 0.01  # the mean square of a hand-held camera's roll, about (6 degrees)^2
LEVELLED_DEG = 10.0  # a model whose up is this close to z is taken to be level already, as in east-north-up
MIN_MEAN_UP_LENGTH = 0.35  # if the mean of the photos' up directions is shorter, they disagree too much to use


def up_direction(rotations: np.ndarray) -> np.ndarray:
    """From the rotations (num_views, 3, 3) of cameras whose images are upright.

    People tilt a camera but rarely roll it, so up is at right angles to every image's rows. If all rows are
    parallel, that leaves up undetermined. Then it is the mean direction of the images' tops or, for a drone that looks
    down, the opposite of the viewing direction.
    """
    rights = rotations[:, 0]
    mean_top = -rotations[:, 1].mean(axis=0)
    mean_back = -rotations[:, 2].mean(axis=0)
    looks_down = np.linalg.norm(mean_top) < MIN_MEAN_UP_LENGTH * np.linalg.norm(mean_back)
    guess = mean_back if looks_down else mean_top
    up = np.linalg.solve(rights.T @ rights / len(rights) + ROLL_NOISE * np.eye(3), guess)
    length = np.linalg.norm(up)
    up = up / length if length > 1e-6 else -rotations[0, 1]
    is_levelled = max(up[2], mean_back[2]) > np.cos(np.radians(LEVELLED_DEG))
    return np.array([0, 0, 1.0]) if is_levelled else up


def upright_from_world(up: np.ndarray, wanted_up: np.ndarray) -> np.ndarray:
    """(3, 3) the least rotation that takes `up` to `wanted_up`."""
    return Rotation.align_vectors(wanted_up, up)[0].as_matrix()
