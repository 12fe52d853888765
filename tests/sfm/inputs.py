"""Generated inputs that the tests of several stages share."""

from dataclasses import replace

import numpy as np
import pycolmap

from benchmarks.fault_kinds import as_matched
from gasfm_cli.geometry import rotations as so3
from gasfm_cli.io.base.cameras import guessed_camera
from gasfm_cli.io.detect import read_reference
from gasfm_cli.scene import Camera, Poses, Priors
from gasfm_cli.training.generator import look_along
from tests.scenes import PINHOLE, against, arc, cloud, observe


def assert_right(folder, tracks, poses, num_views=None, auc=90):
    comparison = against(folder, tracks, poses)
    assert len(comparison.names) == (num_views or tracks.num_views)
    assert comparison.auc(5) > auc


ORIGIN = (55.7, 13.2, 40.0)


def size_ratio(folder, poses):
    return np.linalg.norm(read_reference(folder).poses.centres.std(0)) / np.linalg.norm(poses.centres.std(0))


def flight(lens=PINHOLE, seed=0, strips=6, length=10, noise_px=0.5):
    """Looking straight down from 60 m, over nearly flat ground."""
    rng, (row, column) = np.random.default_rng(seed), np.divmod(np.arange(strips * length), length)
    centres = np.column_stack([30.0 * row, 18.0 * column, np.full(len(row), 60)]) + rng.normal(0, 0.3, (len(row), 3))
    poses = Poses(
        look_along(rng.normal(0, 0.004, centres.shape) - (0, 0, 1), np.array([0, 1.0, 0]), 0.0 * row), centres
    )
    points = rng.uniform((-40, -30, -1), (30 * strips + 10, 18 * length + 12, 1), (60 * len(row), 3))
    return observe(poses, points, lens, noise_px, visible=np.linalg.norm(points - centres[:, None], axis=2) < 78), poses


def with_priors(tracks, places, sigma_m=0.0, seed=0):
    noisy, unknown = (
        places + np.random.default_rng(seed).normal(0, sigma_m, places.shape),
        np.full(places.shape, np.nan),
    )
    return replace(
        tracks,
        priors=Priors(np.array(pycolmap.GPSTransform().enu_to_ellipsoid(noisy, *ORIGIN)), unknown, unknown, True),
    )


GUESS = guessed_camera(1, 1200, 900)


def guessed(tracks, camera=GUESS):
    return replace(tracks, cameras=(camera,), camera_idx=np.zeros(tracks.num_views, np.int64))


def with_intrinsics(model, *params, seed=0):
    poses = arc(12, 110, 3.0)
    return observe(poses, cloud(500, seed), Camera(1, model, 1200, 900, params)), poses


def corrupted(tracks, rate, seed):
    rng = np.random.default_rng(seed)
    moved = (rng.random(tracks.num_obs) < rate) & (np.bincount(tracks.track)[tracks.track] > 2)
    anywhere = rng.uniform(tracks.xy.min(axis=0), tracks.xy.max(axis=0), tracks.xy.shape)
    return replace(tracks, xy=np.where(moved[:, None], anywhere, tracks.xy)), moved


def street(seed=0, order=None):
    """Sixteen views along a wall, near whose ends hang two copies of one richly textured thing."""
    rng = np.random.default_rng(seed)
    centres = np.column_stack([np.arange(16) * 1.2, rng.normal(0, 0.15, (16, 2))])
    poses = Poses(so3.exp(rng.normal(0, 0.04, (16, 3))), centres)
    wall, thing = rng.uniform((-4, -2.5, 5), (22, 2.5, 7), (900, 3)), rng.uniform((-1, -1, 4.5), (1, 1, 5.5), (260, 3))
    tracks = observe(poses, np.vstack([wall, *(thing + np.array([x, 0, 0]) for x in (1.5, 16.5))]))
    names = tuple(f"IMG_{i}.jpg" for i in (range(16) if order is None else order))
    return as_matched(replace(tracks, names=names), np.r_[:1160, 900:1160]), poses


def ring(share=1.0):
    """Sixty views that look outwards. With a `share` under 1 their path is as long, but does not close."""
    angle = share * np.linspace(0, 2 * np.pi, 60, endpoint=False)
    outwards = np.column_stack([np.cos(angle), np.sin(angle), np.zeros(60)])
    return Poses(look_along(outwards, np.array([0, 0, 1.0]), np.zeros(60)), 10 / share * outwards)
