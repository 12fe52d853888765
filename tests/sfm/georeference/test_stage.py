"""Position priors place a model, and never spoil one."""

import json
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pycolmap
import pytest

from gasfm_cli import read_tracks, reconstruct
from gasfm_cli.geometry import rotations as so3
from gasfm_cli.io.base.cameras import guessed_camera
from gasfm_cli.io.detect import read_reference
from gasfm_cli.scene import Camera, Poses
from gasfm_cli.training.generator import look_along
from tests.scenes import against, arc, cloud, observe, write_database
from tests.sfm.inputs import ORIGIN, flight, size_ratio, with_priors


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
    assert (report.scale_from, report.georeference.num_priors) == ("priors", 18)
    warnings = [finding.code for finding in report.findings if finding.severity != "note"]
    assert warnings == ["focal-imprecise"]  # a level flight without EXIF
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
