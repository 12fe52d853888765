"""A turntable hides the principal point, which is told and is no reason for doubt."""

from dataclasses import replace

import numpy as np
import pytest

from gasfm_cli import reconstruct
from gasfm_cli.geometry import rotations as so3
from gasfm_cli.io.base.cameras import guessed_camera
from gasfm_cli.scene import Poses
from gasfm_cli.sfm.calibration.turntable import is_turntable
from gasfm_cli.training.generator import look_along
from tests.scenes import against, cloud, observe


def turned(degrees=360, wobble_deg=0.0, rise=0.0, seed=0):
    rng, angles = np.random.default_rng(seed), np.radians(degrees) * np.arange(20) / 20
    centres = np.column_stack([6 * np.cos(angles), 6 * np.sin(angles), np.full(20, 3.0)])
    rotations = look_along(-centres, np.array([0, 0, 1.0]), np.zeros(20))
    rotations = so3.exp(rng.normal(0, np.radians(wobble_deg), (20, 3))) @ rotations
    return Poses(rotations, centres + np.outer(angles, (0, 0, rise)))


@pytest.mark.parametrize(
    ("poses", "expected"),
    [
        (turned(), True),
        (turned(degrees=90, wobble_deg=0.1), True),
        (turned(wobble_deg=1.0), False),
        (turned(rise=0.3), False),
        (Poses(np.tile(np.eye(3), (20, 1, 1)), np.outer(np.arange(20), (1, 0, 0))), False),
    ],
    ids=["whole turn", "quarter turn", "walk", "spiral", "straight"],
)
def test_only_one_pose_turned_about_one_axis_is_a_turntable(poses, expected):
    assert is_turntable(poses) == expected


@pytest.mark.parametrize("seed", range(2))
def test_turntable_with_a_guessed_camera_is_ok_and_told(tmp_path, seed):
    tracks = replace(observe(turned(), cloud(300, seed)), cameras=(guessed_camera(1, 1200, 900),))
    report = reconstruct(tracks, tmp_path)
    assert report.status == "ok"
    assert "turntable" in [finding.code for finding in report.findings]
    assert against(tmp_path, tracks, turned()).auc(5) > 90
