"""The paper's two augmentations: rotating cameras, and injecting outliers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from gasfm_cli.geometry.rays import Rays
from gasfm_cli.network.features import image_plane

MIN_TRUE_PER_TRACK = 2
MIN_TRUE_PER_VIEW = 8


def random_rotations(rng: Generator, num_views: int, roll_deg: float, tilt_deg: float) -> np.ndarray:
    """Rotations (num_views, 3, 3): about the optical axis, then about a random axis at right angles to it."""
    roll, tilt = (np.radians(rng.uniform(-limit, limit, (num_views, 1))) for limit in (roll_deg, tilt_deg))
    azimuth = rng.uniform(0, 2 * np.pi, num_views)
    axis = np.stack([np.cos(azimuth), np.sin(azimuth), 0 * azimuth], axis=1)
    return (Rotation.from_rotvec(tilt * axis) * Rotation.from_rotvec(roll * np.array([0, 0, 1]))).as_matrix()


def rotate_views(rays: Rays, changes: np.ndarray) -> Rays:
    """The rays after each camera has rotated about its centre: R becomes `changes @ R`."""
    return replace(rays, rays=np.einsum("kab,kb->ka", changes[rays.view], rays.rays))


def _rank_within(keys: np.ndarray) -> np.ndarray:
    """For each entry, how many earlier ones have the same key."""
    order = np.argsort(keys, kind="stable")
    ranks = np.empty(len(keys), np.int64)
    ranks[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return ranks


def choose_outliers(rng: Generator, rays: Rays, rate: float) -> np.ndarray:
    """A mask of exactly `rate` of the observations, or fewer if a track or view would keep too few true ones."""
    wanted = round(rate * rays.num_obs)
    wrong = np.zeros(rays.num_obs, bool)
    while wrong.sum() < wanted:
        track_room = np.bincount(rays.track[~wrong], minlength=rays.num_tracks) - MIN_TRUE_PER_TRACK
        view_room = rays.per_view(~wrong) - MIN_TRUE_PER_VIEW
        chosen = rng.permutation(np.flatnonzero(~wrong & (track_room[rays.track] > 0) & (view_room[rays.view] > 0)))
        chosen = chosen[_rank_within(rays.track[chosen]) < track_room[rays.track[chosen]]]
        chosen = chosen[_rank_within(rays.view[chosen]) < view_room[rays.view[chosen]]]
        if not len(chosen):
            break
        wrong[chosen[: wanted - wrong.sum()]] = True
    return wrong


def inject_outliers(rng: Generator, rays: Rays, rate: float) -> Rays:
    """Replace observations by draws from a 2D normal fitted to the rest of their view."""
    wrong = choose_outliers(rng, rays, rate)
    corrupted = rays.rays.copy()
    for view_idx in np.unique(rays.view[wrong]):
        obs = rays.obs_of(view_idx)
        true, hit = image_plane(rays.rays[obs[~wrong[obs]]]), obs[wrong[obs]]
        centred = true - true.mean(axis=0)
        shape = np.linalg.cholesky(centred.T @ centred / (len(true) - 1) + 1e-12 * np.eye(2))
        drawn = np.column_stack([true.mean(axis=0) + rng.normal(size=(len(hit), 2)) @ shape.T, np.ones(len(hit))])
        corrupted[hit] = drawn / np.linalg.norm(drawn, axis=1, keepdims=True)
    return replace(rays, rays=corrupted)
