"""Thousands of views in a row bend so easily that a trace of damping changes the result."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from gasfm_cli.geometry import rotations as so3
from gasfm_cli.io.base.assemble import assemble
from gasfm_cli.optim.bundle.covariance import draw_pose_errors
from gasfm_cli.optim.bundle.drift import without_drift
from gasfm_cli.optim.bundle.solver import Bundle, BundleOptions, Estimate
from gasfm_cli.scene import Poses
from gasfm_cli.sfm.calibration.cameras import Calibration
from tests.scenes import PINHOLE

PER_VIEW, LENGTH = 8, 4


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


def bent(estimate, degrees):
    """Rolled onto a circle about the y axis, so that the last view is turned by `degrees`."""
    centres = Poses.from_matrices(estimate.cameras).centres
    radius = centres[-1, 0] / np.radians(degrees)

    def rolled(places):
        turns = so3.exp(places[:, :1] / radius * np.array([0, 1, 0]))
        return turns.transpose(0, 2, 1), np.einsum("nab,nb->na", turns, places * (0, 1, 1) + (0, 0, radius))

    points = estimate.points.copy()
    points[:, :3] = rolled(points[:, :3])[1]
    return replace(estimate, cameras=Poses(*rolled(centres)).cam_from_world, points=points)


def end_to_end_deg(estimate):
    return np.degrees(so3.angle(estimate.cameras[-1:, :, :3] @ estimate.cameras[0, :, :3].T))[0]


@pytest.mark.parametrize("seed", range(2))
def test_a_bend_that_damping_holds_is_taken_out(seed):
    bundle, truth = strip(1500, seed)
    start = bundle.solve_points(bent(truth, 2), BundleOptions())
    assert end_to_end_deg(start) == pytest.approx(2)
    assert end_to_end_deg(without_drift(bundle, start, BundleOptions())) < 0.1


def test_uncertainty_grows_with_the_root_of_the_length():
    spreads = []
    for num_views in (125, 2000):
        bundle, truth = strip(num_views, 0)
        turns = draw_pose_errors(bundle, truth, BundleOptions(), 60)[:, :, :3]
        spreads.append(np.sqrt(np.square(turns[:, -10] - turns[:, 10]).mean()))
    assert spreads[1] / spreads[0] == pytest.approx((1980 / 105) ** 0.5, rel=0.25)
