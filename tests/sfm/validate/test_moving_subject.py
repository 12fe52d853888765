"""A subject that moves against its surroundings is a doubt. One that merely has no tracks is none."""

import cv2
import numpy as np
import pytest

from gasfm_cli.geometry import rotations as so3
from gasfm_cli.scene import Poses
from gasfm_cli.sfm.calibration.cameras import Calibration
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.validate.moving_subject import check_subject
from tests.scenes import PINHOLE, observe


def findings_for(seed, depth, rise=0.0, flickers=False, num_moves=8):
    """Eight views walk sideways past a card at this depth, and the tracks lie around it, on a wall."""
    rng = np.random.default_rng(seed)
    poses = Poses(so3.exp(rng.normal(0, 0.01, (8, 3))), np.outer(np.arange(8) - 3.5, (0.1, 0, 0)))
    points = rng.uniform((-3.5, -2.5, 6), (3.5, 2.5, 6), (600, 3))
    tracks = observe(poses, points[(np.abs(points[:, :2]) > (2.6, 1.9)).any(axis=1)])
    model = Model.without_poses(tracks, Calibration.of(tracks)).with_poses(poses, 4.0)
    fx, fy, cx, cy = np.array(PINHOLE.params) / 3
    k = np.array([[fx, 0, cx - 0.5], [0, fy, cy - 0.5], [0, 0, 1]])
    photos = {}
    for view, name in enumerate(tracks.names):
        noise = np.random.default_rng([seed, view * flickers]).integers(0, 255, (80, 80), np.uint8)
        height = rise * min(view, num_moves)
        world_from_card = depth * np.array([[0.002, 0, -0.8], [0, 0.002, height - 0.8], [0, 0, 1], [0, 0, 1 / depth]])
        homography = k @ poses.cam_from_world[view] @ world_from_card
        photos[name] = cv2.warpPerspective(cv2.resize(noise, (800, 800)), homography, (400, 300))
    return [finding.code for finding in check_subject(model, photos.get)]


@pytest.mark.parametrize("seed", range(3))
def test_subject_that_moves_is_doubted(seed):
    assert findings_for(seed, depth=5, rise=0.02) == ["moving-subject"]


@pytest.mark.parametrize("scene", [{"depth": 6}, {"depth": 1}, {"depth": 5, "flickers": True}], ids=str)
def test_subject_at_rest_or_like_water_is_not(scene):
    assert findings_for(0, **scene) == []


def test_one_move_is_not():
    assert findings_for(0, depth=5, rise=0.02, num_moves=1) == []
