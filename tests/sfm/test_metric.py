"""Rigs and position priors: metric models, and priors that never spoil one."""

import json
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pycolmap
import pytest

from gasfm_cli import InputError, read_tracks, reconstruct
from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.rigid import compose
from gasfm_cli.io.base.cameras import guessed_camera
from gasfm_cli.io.colmap.rig_config import with_rig_config
from gasfm_cli.io.detect import read_reference
from gasfm_cli.optim.bundle.position_priors import PositionPriors
from gasfm_cli.optim.bundle.solver import Bundle, BundleOptions, Estimate
from gasfm_cli.optim.residuals import HUBER
from gasfm_cli.scene import Camera, Frames, Poses, Priors, Rig
from gasfm_cli.sfm.calibration.cameras import Calibration
from gasfm_cli.sfm.colmap import stage as finish
from gasfm_cli.sfm.colmap.reconstruction import adjust_model
from gasfm_cli.sfm.disambiguate import contest
from gasfm_cli.sfm.rigs.layout import rig_layout_of
from gasfm_cli.training.generator import look_along
from tests.scenes import PINHOLE, against, arc, cloud, observe, write_database
from tests.sfm.test_verdict import street

STEREO = np.column_stack([so3.exp(np.array([0.01, -0.05, 0.02])), (-0.4, 0.02, 0.01)])
BACKWARDS = np.column_stack([so3.exp(np.array([0.1, 2.9, 0.0])), (0.2, 0.05, -0.6)])
ORIGIN = (55.7, 13.2, 40.0)


def rigged(true, given, points=None, frames=arc(10, 90)):
    """Two cameras, whose images alternate, and whose frames have ids that fall."""
    count = len(frames.centres)
    poses = Poses.from_matrices(
        np.stack([frames.cam_from_world, compose(true, frames.cam_from_world)], 1).reshape(-1, 3, 4)
    )
    tracks = replace(
        observe(poses, cloud() if points is None else points),
        cameras=(PINHOLE, replace(PINHOLE, camera_id=2)),
        camera_idx=np.arange(2 * count) % 2,
        names=tuple(f"{side}/{i}.jpg" for i in range(count) for side in ("left", "right")),
        frames=Frames({7: Rig(7, 1, {2: given})}, 100 - np.arange(2 * count) // 2, np.full(2 * count, 7)),
    )
    return tracks, poses


def size_ratio(folder, poses):
    return np.linalg.norm(read_reference(folder).poses.centres.std(0)) / np.linalg.norm(poses.centres.std(0))


def written_mount(folder):
    (rig,) = pycolmap.Reconstruction(folder).rigs.values()
    return rig.sensor_from_rig(pycolmap.sensor_t(pycolmap.SensorType.CAMERA, 2)).matrix()


def test_step_with_a_rig_and_anchors_equals_that_of_finite_differences():
    points = cloud(15)
    tracks, poses = rigged(STEREO, STEREO, points, arc(3, 40))
    rays = Calibration.of(tracks).measure(tracks)
    rays = rays.with_intrinsics(
        replace(rays.intrinsics, rig_layout=replace(rig_layout_of(tracks), is_free=np.array([False, True])))
    )
    places = np.where(
        np.arange(6)[:, None] % 2, np.nan, poses.centres + np.random.default_rng(0).normal(0, 1e-4, (6, 3))
    )
    options = BundleOptions(HUBER, 1e9, position_priors=PositionPriors(places, np.full((6, 3), 0.01)))
    bundle, state = (
        Bundle(rays),
        Estimate(poses.cam_from_world, np.column_stack([points, np.ones(15)]), rays.intrinsics),
    )

    def residuals(change):
        moved = bundle.moved(state, change[:24])
        shifted = replace(moved, points=state.points + np.pad(change[24:].reshape(-1, 3), ((0, 0), (0, 1))))
        return np.append(shifted.residuals(rays), (Poses.from_matrices(moved.cameras).centres - places)[::2] / 0.01)

    nudges = 1e-6 * np.eye(24 + 45)
    jacobian = np.array([residuals(nudge) - residuals(-nudge) for nudge in nudges]).T / 2e-6
    dense = np.linalg.lstsq(jacobian, -residuals(0 * nudges[0]))[0]
    inverse, rhs = bundle.system(bundle.reduce(state, options), state, options, 0.0)
    np.testing.assert_allclose(inverse(rhs), dense[:24], atol=2e-3 * np.abs(dense[:24]).max())


def test_known_rig_stays_fixed_gives_the_scale_and_keeps_its_ids(tmp_path):
    tracks, poses = rigged(STEREO, STEREO)
    report = reconstruct(tracks, tmp_path)
    model = pycolmap.Reconstruction(tmp_path)
    assert (report.status, report.scale_from, list(model.rigs)) == ("ok", "rig", [7])
    assert [model.image(i).frame_id for i in tracks.image_ids.tolist()] == tracks.frames.frame_ids.tolist()
    np.testing.assert_allclose(written_mount(tmp_path), STEREO, atol=1e-12)
    assert size_ratio(tmp_path, poses) == pytest.approx(1, abs=0.003)


def test_unknown_rig_is_estimated(tmp_path):
    tracks, poses = rigged(STEREO, None)
    assert reconstruct(tracks, tmp_path).scale_from is None
    np.testing.assert_allclose(written_mount(tmp_path) / (1, 1, 1, size_ratio(tmp_path, poses)), STEREO, atol=3e-3)


@pytest.mark.parametrize("given", [BACKWARDS, None], ids=["known", "unknown"])
def test_sensors_with_no_overlap_hold_together_through_their_frames(tmp_path, given):
    outer = cloud(2500, 1, size=(12, 12, 8))
    tracks, poses = rigged(
        BACKWARDS, given, np.vstack([cloud(), outer[np.linalg.norm(outer, axis=1) > 8]]), arc(14, 90)
    )
    tracks = tracks.select((tracks.track < 250) == (tracks.view % 2 == 0))
    report = reconstruct(tracks, tmp_path)
    assert (report.status, report.components) == ("ok", [28])
    assert against(tmp_path, tracks, poses).auc(5) > 90
    assert given is None or size_ratio(tmp_path, poses) == pytest.approx(1, abs=0.03)


def test_rig_that_contradicts_the_tracks_is_reported_and_not_forced(tmp_path):
    tracks, poses = rigged(STEREO, np.column_stack([so3.exp(np.array([0.05, 0, 0.1])), (0, 0.4, 0)]))
    report = reconstruct(tracks, tmp_path)
    assert "The rig contradicts the tracks" in report.warnings[0]
    assert (report.scale_from, against(tmp_path, tracks, poses).auc(5) > 95) == (None, True)


def rig_file(path, **changes):
    wxyz = np.roll(pycolmap.Rotation3d(STEREO[:, :3]).quat, 1).tolist()
    right = {"image_prefix": "right/", "cam_from_rig_rotation": wxyz, "cam_from_rig_translation": STEREO[:, 3].tolist()}
    path.write_text(json.dumps([{"cameras": [{"image_prefix": "left/", "ref_sensor": True}, right | changes]}]))
    return path


def test_rig_file_serves_a_database_and_colmap_goes_on_from_a_rigged_one(cli, tmp_path):
    tracks, poses = rigged(STEREO, None)
    database, config = write_database(tmp_path / "database.db", tracks), rig_file(tmp_path / "rig.json")
    assert cli("reconstruct", database, "--out", tmp_path / "a", "--rig", config)[0] == 0
    assert size_ratio(tmp_path / "a", poses) == pytest.approx(1, abs=0.005)
    with pycolmap.Database.open(database) as opened:
        pycolmap.apply_rig_config(pycolmap.read_rig_config(config), opened)
    report = reconstruct(database, tmp_path / "b")
    np.testing.assert_allclose(written_mount(tmp_path / "b"), STEREO, atol=1e-9)
    copy = shutil.copyfile(database, tmp_path / "copy.db")
    again = pycolmap.triangulate_points(pycolmap.Reconstruction(tmp_path / "b"), copy, tmp_path, tmp_path)
    assert again.num_points3D() > 0.9 * report.num_points


def test_rig_file_splits_a_camera_that_two_sensors_share(tmp_path):
    tracks = replace(rigged(STEREO, None)[0], cameras=(PINHOLE,), camera_idx=np.zeros(20, int), frames=None)
    result = with_rig_config(tracks, rig_file(tmp_path / "rig.json"))
    assert [result.cameras[i].camera_id for i in result.camera_idx] == [1, 2] * 10
    assert result.usable_frames().frame_ids.tolist() == np.repeat(np.arange(1, 11), 2).tolist()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"image_prefix": "rear/"}, "no image's name starts with 'rear/'"),
        ({"image_prefix": "l"}, "also under another prefix"),
        ({"ref_sensor": True}, "exactly one camera"),
        ({"cam_from_rig_rotation": [1, 0]}, "is not a rig configuration"),
    ],
)
def test_bad_rig_file_is_refused_with_its_cause(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        with_rig_config(rigged(STEREO, None)[0], rig_file(tmp_path / "rig.json", **changes))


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


def local_errors(report, folder, poses):
    """Of the cameras, in metres, once the model's frame is moved to the true one's origin."""
    earth = pycolmap.GPSTransform()
    places = earth.enu_to_ellipsoid(read_reference(folder).poses.centres, *report.georeference.origin)
    return np.linalg.norm(earth.ellipsoid_to_enu(places, *ORIGIN) - poses.centres, axis=1)


def bend(folder):
    """The ground's curvature, as its sag over its own width."""
    points = np.array([point.xyz for point in pycolmap.Reconstruction(folder).points3D.values()])
    x, y, z = ((points - points.mean(0)) @ np.linalg.svd(points - points.mean(0), full_matrices=False)[2].T).T
    x, y, z = np.array([x, y, z]) / np.ptp(x)
    return np.linalg.norm(np.linalg.lstsq(np.column_stack([x * x, y * y, x * y, x, y, 1 + 0 * x]), z)[0][:3])


def test_priors_of_a_database_give_metres_east_north_and_up_unless_turned_off(cli, tmp_path):
    tracks, poses = flight(strips=3, length=6)
    database = write_database(tmp_path / "database.db", tracks)
    with pycolmap.Database.open(database) as opened:
        for image_id, place in zip(
            tracks.image_ids.tolist(), with_priors(tracks, poses.centres, 0.5).priors.position, strict=True
        ):
            system = pycolmap.PosePriorCoordinateSystem.WGS84
            opened.write_pose_prior(
                pycolmap.PosePrior(
                    corr_data_id=opened.read_image(image_id).data_id, position=place, coordinate_system=system
                )
            )
    report = reconstruct(database, tmp_path / "a")
    assert (report.scale_from, report.georeference.num_priors, report.warnings) == ("priors", 18, [])
    assert local_errors(report, tmp_path / "a", poses).max() < 1
    assert cli("reconstruct", database, "--out", tmp_path / "b", "--no-gps")[0] == 0
    assert json.loads((tmp_path / "b/report.json").read_text())["georeference"] is None
    assert size_ratio(tmp_path / "b", poses) < 0.2


def test_priors_of_an_old_database_are_read_and_junk_is_not(tmp_path):
    with closing(sqlite3.connect(write_database(tmp_path / "old.db", observe(arc(4), cloud())))) as database, database:
        database.execute("DROP TABLE pose_priors")
        database.execute("CREATE TABLE pose_priors (image_id, position, coordinate_system)")
        places = [np.array(ORIGIN).tobytes(), np.zeros(3).tobytes(), np.array([99.0, 0, 0]).tobytes(), b"short"]
        database.executemany("INSERT INTO pose_priors VALUES (?, ?, 0)", enumerate(places, 1))
    np.testing.assert_array_equal(read_tracks(tmp_path / "old.db").priors.position, [ORIGIN, *[[np.nan] * 3] * 3])


@pytest.mark.parametrize("seed", range(3))
def test_priors_halve_the_bend_of_the_ground(tmp_path, seed):
    """The lens has a second term of distortion, which the camera's model lacks."""
    tracks, poses = flight(Camera(1, "RADIAL", 1200, 900, (1000, 600, 450, -0.06, 0.06)), seed, strips=8, length=13)
    camera = guessed_camera(1, 1200, 900)
    tracks = with_priors(replace(tracks, cameras=(replace(camera, model_is_named=True),)), poses.centres, 2.0, seed)
    for name, gps in (("with", True), ("without", False)):
        reconstruct(tracks, tmp_path / name, gps=gps)
    assert bend(tmp_path / "with") < bend(tmp_path / "without") / 2


@pytest.mark.parametrize(
    ("fault", "told"),
    [("drift", "heights disagree"), ("jumps", "given no weight"), ("junk", "were not used"), ("stale", None)],
)
def test_bad_priors_do_not_spoil_a_good_model(tmp_path, fault, told):
    (tracks, poses), rng = flight(strips=4, length=8), np.random.default_rng(0)
    places = {
        "drift": poses.centres + np.outer(np.linspace(0, 110, 32), (0, 0, 1)),
        "jumps": poses.centres + (np.arange(32) % 5 == 0)[:, None] * rng.normal(0, 200, (32, 3)),
        "junk": rng.permutation(poses.centres),
        "stale": poses.centres[np.arange(32) // 3 * 3],
    }[fault]
    report = reconstruct(with_priors(tracks, places, 0.0 if fault == "stale" else 1.0), tmp_path)
    assert (report.status, against(tmp_path, tracks, poses).auc(5) > 97) == ("ok", True)
    assert [told in warning for warning in report.warnings] == [True] * (told is not None)
    if fault != "junk":
        assert size_ratio(tmp_path, poses) == pytest.approx(1, abs=0.02)
        assert read_reference(tmp_path).poses.rotations[:, 2, 2].mean() < -0.999


@pytest.mark.parametrize("on_its_side", [False, True])
def test_cameras_on_a_line_take_the_roll_from_the_photos(tmp_path, on_its_side):
    centres = np.outer(np.arange(12), (3.0, 0, 0))
    poses = Poses(
        look_along(np.tile((0.1, 1.0, 0), (12, 1)), np.array([0, 0, 1.0]), np.full(12, on_its_side * np.pi / 2)),
        centres,
    )
    tracks = with_priors(observe(poses, cloud(900, size=(30, 4, 8)) + np.array([16, 22, 0])), centres, 0.5)
    if on_its_side:
        tracks = replace(tracks, priors=replace(tracks.priors, gravity=-poses.rotations[:, :, 2]))
    report = reconstruct(tracks, tmp_path)
    assert "one line" in report.notes[0]
    assert np.degrees(so3.angle(read_reference(tmp_path).poses.rotations @ poses.rotations.swapaxes(1, 2))).max() < 3


def test_priors_unfold_what_the_pairs_alone_cannot(tmp_path, monkeypatch):
    monkeypatch.setattr(contest, "contradicting", lambda candidate, _: np.zeros_like(candidate.fits))
    tracks, poses = street()
    reconstruct(tracks, tmp_path / "without")
    reconstruct(with_priors(tracks, 8 * poses.centres[:, [0, 2, 1]] * (1, 1, -1), 1.0), tmp_path / "with")
    assert against(tmp_path / "without", tracks, poses).auc(5) < 80 < against(tmp_path / "with", tracks, poses).auc(5)


def test_large_model_goes_to_ceres_in_runs_of_images_with_the_same_result(tmp_path, monkeypatch):
    tracks = flight(strips=3, length=6)[0]
    whole, sizes = reconstruct(tracks, tmp_path / "a"), []

    def counted(model, adjustment, image_ids):
        sizes.append(len(image_ids))
        return adjust_model(model, adjustment, image_ids)

    monkeypatch.setattr(finish, "MAX_OBS_AT_ONCE", tracks.num_obs // 3)
    monkeypatch.setattr(finish, "adjust_model", counted)
    in_runs = reconstruct(tracks, tmp_path / "b")
    assert (sum(sizes), max(sizes) <= 6) == (18, True)
    assert in_runs.mean_error_px == pytest.approx(whole.mean_error_px, rel=1e-3)
