"""The pose of one further view."""

import numpy as np
import pycolmap
import pytest

from gasfm_cli.sfm.register.single_view import Effects, fit_view

CAMERA = pycolmap.Camera(model="SIMPLE_RADIAL", width=640, height=480, params=[520, 320, 240, -0.05])


def observe(rng, turn=(0, 0, 0), centre_shift=(0, 0), axis=1, depths=(2, 8)):
    """By a camera at the origin that turns by `turn` during its readout. A fifth of the pixels are wrong."""
    xy = rng.uniform(0, (640, 480), (300, 2))
    in_camera = CAMERA.cam_ray_from_img(xy - centre_shift) * rng.uniform(*depths, (300, 1))
    times = xy[:, axis, None] / (640, 480)[axis] - 0.5
    xy += rng.normal(0, 0.3, xy.shape)
    xy[:60] += rng.normal(0, 30, (60, 2))
    return xy, in_camera - times * np.cross(turn, in_camera)


def error_deg(fit):
    return np.degrees(fit.cam_from_world.rotation.angle())


@pytest.mark.parametrize(
    ("effects", "truth"),
    [
        (Effects(shutter_axis=1), {"turn": (0.01, 0.03, 0.01)}),
        (Effects(shutter_axis=0), {"turn": (-0.03, 0.01, 0), "axis": 0}),
        (Effects(is_stabilised=True), {"centre_shift": (25, -15)}),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_a_rolling_shutter_and_stabilisation_do_not_bend_the_pose(effects, truth, seed):
    xy, points = observe(np.random.default_rng(seed), **truth)
    fit = fit_view(xy, points, CAMERA, effects, max_error_px=4, seed=0)
    assert error_deg(fit) < min(0.1, error_deg(fit_view(xy, points, CAMERA, Effects(), max_error_px=4, seed=0)) / 3)
    assert (fit.errors_px[60:] < 2).all()
    assert CAMERA.principal_point_x == 320


def test_the_uncertainty_predicts_the_error():
    rng = np.random.default_rng(0)
    fits = [fit_view(*observe(rng), CAMERA, Effects(), max_error_px=4, seed=0) for _ in range(20)]
    rotation = [error_deg(fit) / fit.rotation_sigma_deg for fit in fits]
    position = [np.linalg.norm(fit.cam_from_world.translation) / fit.position_sigma for fit in fits]
    assert np.sqrt(np.square([rotation, position]).mean(axis=1)) == pytest.approx([1, 1], abs=0.4)


def test_unrelated_points_give_no_pose():
    xy, points = observe(np.random.default_rng(0))
    assert fit_view(xy[::-1], points, CAMERA, Effects(), max_error_px=4, seed=0) is None
