"""Guessed cameras: what is estimated, what the evidence adds, and what is left alone."""

from dataclasses import replace

import numpy as np
import pycolmap
import pytest

from benchmarks.fault_kinds import FAULTS
from gasfm_cli import InputError, read_tracks, reconstruct
from gasfm_cli.geometry import rotations as so3
from gasfm_cli.io.base.cameras import guessed_camera
from gasfm_cli.scene import Camera, Poses
from gasfm_cli.training.generator import SceneOptions, generate_scene
from tests.scenes import PINHOLE, against, arc, cloud, generated, observe, write_database
from tests.sfm.inputs import GUESS, assert_right, guessed, with_intrinsics


def zoomed(tracks, zoom):
    return replace(tracks, xy=(tracks.xy - (600, 450)) * zoom[tracks.view, None] + np.array([600, 450]))


@pytest.mark.parametrize(
    ("true", "radius"),
    [
        (Camera(1, "SIMPLE_RADIAL", 1200, 900, (480, 600, 450, -0.04)), 2.8),
        (Camera(1, "SIMPLE_RADIAL", 1200, 900, (3000, 600, 450, 0.1)), 12),
        (Camera(1, "SIMPLE_RADIAL_FISHEYE", 1200, 1200, (390, 600, 600, 0.02)), 1.9),
    ],
)
def test_unknown_focal_length_and_distortion_are_estimated(tmp_path, true, radius):
    poses = arc(10, 90, radius)
    tracks = replace(observe(poses, cloud(), true), cameras=(guessed_camera(1, true.width, true.height, true.model),))
    (camera,) = reconstruct(tracks, tmp_path).cameras
    assert camera.estimated
    assert camera.focal_px == pytest.approx(true.params[0], rel=0.01)
    assert camera.params[3] == pytest.approx(true.params[3], abs=0.04)
    assert_right(tmp_path, tracks, poses)


def test_cameras_per_image_each_get_their_focal_length(tmp_path):
    tracks, zoom = observe(arc(10, 90), cloud()), np.random.default_rng(0).uniform(0.75, 1.3, 10)
    cameras = tuple(guessed_camera(i + 1, 1200, 900) for i in range(10))
    xy = (tracks.xy - (600, 450)) * zoom[tracks.view, None] + np.array([600, 450])
    report = reconstruct(replace(tracks, xy=xy, cameras=cameras, camera_idx=np.arange(10)), tmp_path)
    np.testing.assert_allclose([camera.focal_px for camera in report.cameras], 1000 * zoom, rtol=0.02)


def test_spherical_camera_is_solved(tmp_path):
    poses, camera = arc(8, 200, 1.0), Camera(1, "EQUIRECTANGULAR", 4000, 2000, (4000, 2000))
    tracks = observe(poses, cloud(size=(6, 6, 3)), camera)
    reconstruct(tracks, tmp_path)
    assert_right(tmp_path, tracks, poses)


@pytest.mark.parametrize(
    ("known", "mode", "changes"), [(True, "auto", False), (False, "fixed", False), (True, "refine", True)]
)
def test_intrinsics_change_only_when_asked(tmp_path, known, mode, changes):
    given = Camera(7, "PINHOLE", 1200, 900, (1010.0, 1010.0, 600.0, 450.0), known)
    reconstruct(replace(observe(arc(8), cloud()), cameras=(given,)), tmp_path, intrinsics=mode)
    camera = pycolmap.Reconstruction(tmp_path).camera(7)
    assert camera.model_name == "PINHOLE"
    assert camera.params[0] == (pytest.approx(1000, abs=4) if changes else 1010)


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
    with pytest.raises(InputError, match="'auto', 'fixed', 'free'"):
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


@pytest.mark.parametrize("seed", range(2))
def test_decentred_lens_gets_tangential_terms(tmp_path, seed):
    tracks, poses = with_intrinsics("OPENCV", 1000, 1000, 600, 450, -0.05, 0, 0.012, -0.015, seed=seed)
    (camera,) = reconstruct(guessed(tracks), tmp_path).cameras
    assert camera.model == "OPENCV"
    np.testing.assert_allclose(camera.params[6:], (0.012, -0.015), atol=0.002)
    assert_right(tmp_path, tracks, poses)


def test_fisheye_gets_no_term_that_its_models_lack(tmp_path):
    tracks, _ = with_intrinsics("OPENCV", 1000, 1000, 600, 450, -0.2, 0, 0.012, -0.015)
    (camera,) = reconstruct(guessed(tracks, guessed_camera(1, 1200, 900, "SIMPLE_RADIAL_FISHEYE")), tmp_path).cameras
    assert "FISHEYE" in camera.model


@pytest.mark.parametrize("seed", [(142887, 260), (564595, 530)])
def test_zoom_that_an_orbit_nearly_hides_is_found(tmp_path, seed):
    rng = np.random.default_rng(seed)
    scene = generate_scene(rng, SceneOptions(obs_per_view=400))
    tracks = FAULTS["zoom"](scene, rng)
    assert "zoom" in [finding.code for finding in reconstruct(tracks, tmp_path).findings]
    assert_right(tmp_path, tracks, scene.poses, auc=80)
