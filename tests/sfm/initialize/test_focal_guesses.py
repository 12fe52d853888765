"""Focal lengths to start from."""

from dataclasses import replace

import numpy as np
import pytest

from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.unprojection import to_colmap
from gasfm_cli.scene import Pairs
from gasfm_cli.sfm.calibration.cameras import Calibration
from gasfm_cli.sfm.initialize.focal_guesses import factor_from_pairs, with_network_focal
from gasfm_cli.sfm.initialize.windows.plan import plan_keyframe_windows
from gasfm_cli.strategies.predictors import shipped_predictor
from tests.scenes import PINHOLE, arc, cloud, generated, observe
from tests.sfm.inputs import guessed


@pytest.mark.parametrize(("turn", "expected"), [(0.3, 1000 / 1440), (0.0, None)])
def test_fundamental_matrices_give_the_focal_length_unless_the_camera_never_turns(turn, expected):
    rng, inverse = np.random.default_rng(0), np.linalg.inv(to_colmap(PINHOLE).calibration_matrix())
    essential = np.cross(np.eye(3), rng.normal(size=(9, 1, 3))) @ so3.exp(rng.normal(0, turn, (9, 3)))
    pairs = Pairs(np.column_stack([np.arange(9), np.arange(1, 10)]), ((),) * 9, inverse.T @ essential @ inverse)
    intrinsics = Calibration.of(guessed(observe(arc(10), cloud())), {1}).first_intrinsics()
    assert factor_from_pairs(intrinsics, pairs) == (expected and pytest.approx(expected, rel=0.04))


@pytest.mark.parametrize("factor", [0.4, 2.5])
def test_shipped_weights_correct_most_of_a_wrong_focal_length(factor):
    errors = []
    for seed, kind in enumerate(["facade", "courtyard", "tabletop", "closeup", "orbit"]):
        scene = generated(kind, seed=20 + seed)
        (camera,) = scene.tracks.cameras
        params = (factor * camera.params[0], *camera.params[2:])
        tracks = replace(scene.tracks, cameras=(replace(camera, model="SIMPLE_PINHOLE", params=params, known=False),))
        rays = Calibration.of(tracks, {camera.camera_id}).measure(tracks)
        intrinsics = with_network_focal(rays, plan_keyframe_windows(rays, cover=2), shipped_predictor())
        errors.append(abs(np.log(intrinsics.focal_px[0] / camera.params[0])))
    assert np.median(errors) < 0.4 * abs(np.log(factor))


def test_network_leaves_a_focal_length_from_exif_alone():
    tracks = generated().tracks
    tracks = replace(tracks, cameras=(replace(tracks.cameras[0], known=False, has_focal_prior=True),))
    rays = Calibration.of(tracks, {1}).measure(tracks)
    assert with_network_focal(rays, plan_keyframe_windows(rays, cover=1), shipped_predictor()) is rays.intrinsics
