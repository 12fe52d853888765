from dataclasses import replace
from pathlib import Path

import numpy as np

from gasfm_cli.io.base.assemble import assemble
from gasfm_cli.optim.bundle.solver import Bundle, Estimate
from gasfm_cli.scene import Poses
from gasfm_cli.sfm.calibration.cameras import Calibration
from tests.scenes import PINHOLE, arc, cloud, observe

PER_VIEW, LENGTH = 8, 4  # of the tracks in a strip


def at_the_truth(camera, num_views=5, num_points=30, noise_px=0.5):
    poses, points = arc(num_views, 70, 3.0), cloud(num_points, size=(1, 1, 0.8))
    tracks = observe(poses, points, camera, noise_px)
    rays = Calibration.of(tracks).measure(tracks)
    return (
        tracks,
        rays,
        Estimate(poses.cam_from_world, np.column_stack([points, np.ones(len(points))]), rays.intrinsics),
    )


def strip(num_views, seed):
    """Exact observations from a straight flight along x, and the true estimate."""
    centres = np.arange(num_views)[:, None] * np.array([0.5, 0, 0])
    first = np.repeat(np.arange(num_views - LENGTH + 1), PER_VIEW)
    points = centres[first] + (0.75, 0, 4) + np.random.default_rng(seed).uniform(-1, 1, (len(first), 3))
    view, track = (first[:, None] + np.arange(LENGTH)).ravel(), np.repeat(np.arange(len(first)), LENGTH)
    local = points[track] - centres[view]
    xy = 1000 * local[:, :2] / local[:, 2:] + (600, 450)
    tracks = replace(assemble(Path("test"), view, track, xy, num_views, len(first)), cameras=(PINHOLE,))
    rays = Calibration.of(tracks, (), "auto").measure(tracks)
    poses = Poses(np.tile(np.eye(3), (num_views, 1, 1)), centres)
    return Bundle(rays), Estimate(
        poses.cam_from_world, np.column_stack([points, np.ones(len(points))]), rays.intrinsics
    )
