"""Guessed cameras: what is estimated, what the evidence adds, and what is left alone."""

import shutil
from dataclasses import replace

import numpy as np
import pycolmap
import pytest

from gasfm_cli import InputError, read_tracks, reconstruct
from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.unprojection import to_colmap
from gasfm_cli.io.base.cameras import guessed_camera
from gasfm_cli.scene import Camera, Pairs, Poses
from gasfm_cli.sfm.calibration.cameras import Calibration
from gasfm_cli.sfm.initialize.focal_guesses import factor_from_pairs
from tests.scenes import PINHOLE, against, arc, cloud, generated, observe, write_database

GUESS = guessed_camera(1, 1200, 900)


def guessed(tracks, camera=GUESS):
    return replace(tracks, cameras=(camera,), camera_idx=np.zeros(tracks.num_views, np.int64))


def with_intrinsics(model, *params, seed=0):
    poses = arc(12, 110, 3.0)
    return observe(poses, cloud(500, seed), Camera(1, model, 1200, 900, params)), poses


def zoomed(tracks, zoom):
    return replace(tracks, xy=(tracks.xy - (600, 450)) * zoom[tracks.view, None] + np.array([600, 450]))


@pytest.mark.parametrize("seed", range(10))
def test_centred_plain_lens_of_fixed_focal_length_is_left_alone(tmp_path, seed):
    scene = generated(("orbit", "facade", "courtyard", "tabletop", "forward")[seed % 5], 14, seed, 0.2 + 0.1 * seed)
    true = scene.tracks.cameras[0]
    report = reconstruct(guessed(scene.tracks, guessed_camera(1, true.width, true.height, "SIMPLE_PINHOLE")), tmp_path)
    (camera,) = report.cameras
    assert (camera.model, camera.params[1:]) == ("SIMPLE_PINHOLE", [true.width / 2, true.height / 2])
    assert not report.notes
    assert camera.focal_px == pytest.approx(true.params[0], rel=0.15 if scene.kind == "forward" else 0.02)


@pytest.mark.parametrize("centre", [(615, 440), (780, 330)])
def test_off_centre_principal_point_is_found_and_told(tmp_path, centre):
    tracks, poses = with_intrinsics("SIMPLE_PINHOLE", 900, *centre)
    report = reconstruct(guessed(tracks), tmp_path)
    assert report.cameras[0].params[:3] == pytest.approx([900, *centre], abs=2.5)
    assert "centred images" in report.notes[0]
    assert against(tmp_path, tracks, poses).auc(1) > 85


def test_principal_point_option_overrides_the_evidence(cli, tmp_path):
    database = write_database(tmp_path / "a.db", guessed(with_intrinsics("SIMPLE_PINHOLE", 900, 615, 440)[0]))
    assert cli("reconstruct", database, "--out", tmp_path / "fixed", "--principal-point", "fixed")[0] == 0
    assert pycolmap.Reconstruction(tmp_path / "fixed").camera(1).params[1:3].tolist() == [600, 450]
    centred = guessed(with_intrinsics("SIMPLE_PINHOLE", 900, 600, 450)[0])
    centre = reconstruct(centred, tmp_path / "free", principal_point="free").cameras[0].params[1:3]
    assert centre != [600, 450]
    assert centre == pytest.approx([600, 450], abs=2)
    with pytest.raises(InputError, match="auto, fixed, free"):
        reconstruct(centred, tmp_path / "other", principal_point="loose")


@pytest.mark.parametrize(
    ("given", "true", "params"),
    [
        ("SIMPLE_RADIAL", "RADIAL", (700, 600, 450, -0.15, 0.1)),
        ("SIMPLE_PINHOLE", "SIMPLE_RADIAL", (700, 600, 450, -0.06)),
        ("PINHOLE", "PINHOLE", (700, 715, 600, 450)),
        ("OPENCV", "OPENCV", (700, 700, 600, 450, -0.1, 0.05, 0, 0)),
        ("OPENCV_FISHEYE", "OPENCV_FISHEYE", (420, 420, 600, 450, -0.03, 0, 0, 0)),
        ("SIMPLE_DIVISION", "SIMPLE_DIVISION", (700, 600, 450, -0.1)),
    ],
)
def test_terms_are_added_as_far_as_the_lens_has_them(tmp_path, given, true, params):
    report = reconstruct(guessed(with_intrinsics(true, *params)[0], guessed_camera(1, 1200, 900, given)), tmp_path)
    (camera,) = report.cameras
    assert camera.model == true
    assert camera.params == pytest.approx(params, rel=0.003, abs=0.01)
    assert [value == 0 for value in camera.params] == [value == 0 for value in params]
    assert any(f"is now {true}" in note for note in report.notes) == (given != true)


def test_named_model_stays_as_it_is(tmp_path):
    tracks = zoomed(with_intrinsics("RADIAL", 700, 600, 450, -0.05, 0.03)[0], np.linspace(0.99, 1.01, 12))
    database = write_database(tmp_path / "database.db", guessed(tracks))
    report = reconstruct(read_tracks(database, camera="SIMPLE_RADIAL"), tmp_path / "out")
    assert [camera.model for camera in report.cameras] == ["SIMPLE_RADIAL"]


@pytest.mark.parametrize("widest", [0.5, 0.93])
def test_zoom_gets_a_focal_length_per_image(tmp_path, widest):
    (tracks, poses), zoom = with_intrinsics("SIMPLE_PINHOLE", 1000, 600, 450), np.geomspace(widest, 1, 12)
    report = reconstruct(guessed(zoomed(tracks, zoom)), tmp_path)
    assert [camera.focal_px for camera in report.cameras] == pytest.approx(1000 * zoom, rel=0.01)
    assert "zooms" in report.notes[0]
    assert against(tmp_path, tracks, poses).auc(5) > 95


def test_alike_cameras_of_one_image_each_are_estimated_as_one_and_kept_apart(tmp_path):
    cameras = tuple(replace(GUESS, camera_id=i + 5) for i in range(12))
    tracks = replace(with_intrinsics("SIMPLE_PINHOLE", 900, 600, 450)[0], cameras=cameras, camera_idx=np.arange(12))
    found = reconstruct(tracks, tmp_path).cameras
    assert [camera.camera_id for camera in found] == list(range(5, 17))
    assert {tuple(camera.params) for camera in found} == {tuple(found[0].params)}
    assert found[0].focal_px == pytest.approx(900, rel=0.003)


@pytest.mark.parametrize("factor", [0.3, 3.0])
def test_prior_that_is_far_off_is_survived(tmp_path, factor):
    prior = replace(GUESS, params=(900 * factor, 600, 450, 0), has_focal_prior=True)
    database = write_database(
        tmp_path / "database.db", guessed(with_intrinsics("SIMPLE_PINHOLE", 900, 600, 450)[0], prior)
    )
    assert reconstruct(database, tmp_path / "out").cameras[0].focal_px == pytest.approx(900, rel=0.003)


@pytest.mark.parametrize("seed", range(3))
def test_straight_drive_finds_its_focal_length(tmp_path, seed):
    rng, ahead = np.random.default_rng(seed), np.arange(20.0)
    poses = Poses(so3.exp(rng.normal(0, 0.008, (20, 3))), np.column_stack([rng.normal(0, 0.03, (20, 2)), ahead]))
    points = rng.uniform((-8, -4, 4), (8, 2, 45), (1200, 3))
    distance = points[:, 2] - ahead[:, None]
    tracks = observe(
        poses, points, replace(PINHOLE, params=(700, 700, 600, 450)), visible=(distance > 3) & (distance < 15)
    )
    assert reconstruct(guessed(tracks), tmp_path).cameras[0].focal_px == pytest.approx(700, rel=0.04)


@pytest.mark.parametrize(("turn", "expected"), [(0.3, 1000 / 1440), (0.0, None)])
def test_fundamental_matrices_give_the_focal_length_unless_the_camera_never_turns(turn, expected):
    rng, inverse = np.random.default_rng(0), np.linalg.inv(to_colmap(PINHOLE).calibration_matrix())
    essential = np.cross(np.eye(3), rng.normal(size=(9, 1, 3))) @ so3.exp(rng.normal(0, turn, (9, 3)))
    pairs = Pairs(np.column_stack([np.arange(9), np.arange(1, 10)]), ((),) * 9, inverse.T @ essential @ inverse)
    intrinsics = Calibration.of(guessed(observe(arc(10), cloud())), {1}).first_lenses()
    assert factor_from_pairs(intrinsics, pairs) == (expected and pytest.approx(expected, rel=0.04))


def test_colmap_triangulates_a_calibrated_model_with_its_database(tmp_path):
    database = write_database(
        tmp_path / "database.db", guessed(with_intrinsics("SIMPLE_RADIAL", 900, 615, 440, -0.05)[0])
    )
    report = reconstruct(database, tmp_path / "out")
    copy = shutil.copyfile(database, tmp_path / "copy.db")
    again = pycolmap.triangulate_points(pycolmap.Reconstruction(tmp_path / "out"), copy, tmp_path, tmp_path)
    assert again.num_points3D() > 0.9 * report.num_points
