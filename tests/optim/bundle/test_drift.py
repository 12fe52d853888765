from dataclasses import replace

import numpy as np
import pytest

from gasfm_cli.geometry import rotations as so3
from gasfm_cli.optim.bundle.drift import without_drift
from gasfm_cli.optim.bundle.solver import BundleOptions
from gasfm_cli.scene import Poses
from tests.optim.problems import strip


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
