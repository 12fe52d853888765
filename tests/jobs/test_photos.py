"""From a folder of photos to a model."""

import json
import os
import shutil
from types import SimpleNamespace

import numpy as np
import pycolmap
import pytest
from PIL.ExifTags import GPS, Base

from gasfm_cli import InputError, reconstruct
from gasfm_cli.io.arrays.npz import write_npz
from gasfm_cli.io.detect import read_reference
from gasfm_cli.jobs.photos import for_reduced_photos
from gasfm_cli.scene import Poses
from gasfm_cli.sfm.options import Job, Options
from tests.photos import PLACE, POSES, content, found, rows, save, save_all, score, shoot, shots


def test_poses_lens_and_colours_are_right(solved):
    folder, report = solved
    assert (report.status, report.registered) == ("ok", 10)
    assert score(folder / "model").auc(5) > 90
    assert report.cameras[0].focal_px == pytest.approx(380, rel=0.02)
    assert {path.name for path in (folder / "model").iterdir()} == {*report.files, "report.json"}
    model = pycolmap.Reconstruction(folder / "model")
    seen = model.find_image_with_name("4.jpg").get_observation_points2D()
    x, y = np.array([point.xy for point in seen]).astype(int).T
    colors = np.array([model.point3D(point.point3D_id).color for point in seen], int)
    assert np.median(np.abs(colors - shots()[4][y, x])) < 6


def test_the_log_gives_the_figures_of_features_and_matching(solved):
    folder, _ = solved
    text = (folder / "model/gasfm.log").read_text()
    features = [count for (count,) in rows(folder / "model/database.db", "SELECT rows FROM keypoints")]
    inliers = [count for (count,) in rows(folder / "model/database.db", "SELECT rows FROM two_view_geometries")]
    assert "10 photos of 400 x 300 px" in text
    assert f"median {int(np.median(features))}, fewest {min(features)}" in text
    assert f"{np.count_nonzero(inliers)} of {len(inliers)} pairs" in text


def test_colmap_goes_on_from_the_database(solved, tmp_path):
    folder, _ = solved
    database = shutil.copyfile(folder / "model/database.db", tmp_path / "database.db")
    assert rows(database, "SELECT model, prior_focal_length FROM cameras") == [(2, 0)]
    pycolmap.match_exhaustive(database)
    model = pycolmap.triangulate_points(
        pycolmap.Reconstruction(folder / "model"), database, folder / "photos", tmp_path
    )
    assert (model.num_points3D() > 500, model.compute_mean_reprojection_error() < 0.6) == (True, True)
    assert pycolmap.incremental_mapping(database, folder / "photos", tmp_path)[0].num_reg_images() == 10


def test_any_format_and_name_is_used_and_what_is_not_is_named(cli, tmp_path):
    folder = tmp_path / "photos"
    names = ["a.JPG", "b/a.jpeg", "b/c d/é.PNG", "c.tiff", "d.HEIC", "e", "f.png", "g.png", "h\\xff.jpg", "[red]i.jpg"]
    pictures = list(shots())
    pictures[6] = pictures[6][..., 1].astype(np.uint16) << 8
    pictures[7] = np.dstack([pictures[7], np.full((300, 400), 255, np.uint8)])
    for name, pixels in zip(names, pictures, strict=True):
        save(pixels, folder / name.replace("\\xff", os.fsdecode(b"\xff")))
    (folder / "cut.jpg").write_bytes((folder / "a.JPG").read_bytes()[:4000])
    for name in ("empty.png", "Thumbs.db", "._a.JPG", "raw.NEF"):
        (folder / name).write_bytes(b"")
    status, printed = cli("reconstruct", folder, "--out", tmp_path / "out")
    report = json.loads((tmp_path / "out/report.json").read_text())
    assert (status, report["status"], report["registered"], len(report["cameras"])) == (0, "partial", 10, 1)
    assert {view["name"]: view["reason_code"] for view in report["left_out"]} == {
        "cut.jpg": "photo-damaged",
        "empty.png": "photo-unknown-format",
    }
    assert all(text in printed for text in ("cut.jpg", "empty.png", "Thumbs.db", "raw.NEF"))
    assert score(tmp_path / "out", POSES, names).auc(5) > 90


@pytest.mark.parametrize("gps", [True, False])
def test_exif_gives_cameras_priors_and_gravity(tmp_path, gps):
    for i, pixels in enumerate(shots()[:6]):
        tags = {Base.FocalLengthIn35mmFilm: 33, Base.LensModel: "wide"} if i < 3 else {Base.LensModel: "other"}
        save(
            pixels, tmp_path / f"photos/{i}.jpg", orientation=3 if i == 1 else None, tags=tags, gps=None if i else PLACE
        )
    assert reconstruct(tmp_path / "photos", tmp_path / "out", gps=gps).registered == 6
    gravity = dict(rows(tmp_path / "out/database.db", "SELECT image_id, gravity FROM pose_priors"))  # COLMAP 4 drops it
    with pycolmap.Database.open(tmp_path / "out/database.db") as database:
        assert [database.read_image(i).camera_id for i in range(1, 7)] == [1, 1, 1, 2, 2, 2]
        assert [camera.has_prior_focal_length for camera in database.read_all_cameras()] == [True, False]
        assert database.read_camera(1).focal_length == pytest.approx(381.4, abs=0.1)
        assert (database.num_rigs(), database.num_frames()) == (2, 6)
        priors = {prior.corr_data_id.id: prior for prior in database.read_all_pose_priors()}
    assert (priors.keys(), np.frombuffer(gravity[2]).tolist()) == ({1, 2} if gps else {2}, [0, -1, 0])
    text = (tmp_path / "out/gasfm.log").read_text()
    assert "381 px, from EXIF" in text
    assert "-33.5" not in text and "-70.7" not in text
    if gps:
        assert (priors[1].position.tolist(), priors[1].coordinate_system.name) == ([-33.5, -70.75, 520], "WGS84")


def test_masks_follow_colmaps_names(photos, tmp_path):
    mask = np.full((300, 400), 255, np.uint8)
    mask[:, :150] = 0
    for name in ("0.jpg.png", "1.png"):
        save(mask, photos / "masks" / name)
    report = reconstruct(photos, tmp_path / "out", masks=photos / "masks", camera="SIMPLE_RADIAL 380,200,150,-0.05")
    with pycolmap.Database.open(tmp_path / "out/database.db") as database:
        assert [database.read_keypoints(i)[:, 0].min() >= 150 for i in (1, 2, 3)] == [True, True, False]
        assert database.read_camera(1).params.tolist() == report.cameras[0].params == [380, 200, 150, -0.05]
    assert report.num_views == 5
    assert found(report, "photos-without-mask")[0].figures["names"] == ["2.jpg", "3.jpg", "4.jpg"]


def test_tracks_among_photos_are_read_as_tracks_but_a_log_is_not(photos, scene, tmp_path):
    (photos / "flight.csv").write_text("time,battery\n1,99\n")
    assert reconstruct(photos, tmp_path / "a").num_views == 5
    write_npz(photos / "tracks.npz", scene.tracks)
    assert reconstruct(photos, tmp_path / "b").num_views == 12


def test_overwriting_replaces_only_a_database_that_gasfm_wrote(photos, track_file, tmp_path):
    out = tmp_path / "out"
    reconstruct(photos, out)
    database = (out / "database.db").read_bytes()
    reconstruct(out / "database.db", out, overwrite=True)
    assert (out / "database.db").read_bytes() == database
    (out / "database.db").unlink()
    reconstruct(track_file, out, overwrite=True)
    (out / "database.db").write_text("mine")
    with pytest.raises(InputError, match=r"holds database\.db, which gasfm did not write"):
        reconstruct(photos, out, overwrite=True)
    reconstruct(track_file, out, overwrite=True)
    assert (out / "database.db").read_text() == "mine"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("photos --out photos/model", "never writes to"),
        ("photos/0.jpg --out out", "is one photo"),
        ("one --out out/deep", "one usable photo, without broken.jpg"),
        ("raw --out out", "Develop raw files"),
        ("photos --out out --masks nowhere", "is not a folder"),
        ("photos --out out --masks raw", "is named 0.jpg.png"),
        ("photos --out out --camera NOPE", "unknown camera model"),
        ("photos --out out --images raw", "--images is for tracks"),
        ("photos --out out --report photos/0.jpg", "never writes over"),
        ("photos --out mine", "holds unfinished, which gasfm did not write"),
        ("tracks.npz --out out --quality high", "are for photos and video"),
    ],
)
def test_bad_usage_exits_2_with_one_line_and_leaves_nothing(cli, photos, track_file, monkeypatch, words, cause):
    monkeypatch.chdir(photos.parent)
    for name in ("one/0.jpg", "raw/a.CR2", "mine/unfinished/0.jpg"):
        save(shots()[0], photos.parent / name)
    (photos.parent / "one/broken.jpg").write_text("no photo")
    before = content(photos.parent)
    status, printed = cli("reconstruct", *words.split())
    assert (status, printed.count("\n"), cause in printed) == (2, 1, True), printed
    assert content(photos.parent) == before


def test_tracks_are_coloured_from_their_photos(solved, tmp_path):
    folder, _ = solved
    reconstruct(folder / "model/database.db", tmp_path / "out", images=folder / "photos")
    colors = np.array([point.color for point in pycolmap.Reconstruction(tmp_path / "out").points3D.values()])
    assert colors.std(axis=0).min() > 15


@pytest.mark.parametrize("has_heights", [True, False])
def test_exif_positions_give_a_model_in_metres(tmp_path, has_heights):
    places = pycolmap.GPSTransform().enu_to_ellipsoid(10 * POSES.centres, -33.5, -70.75, 520.0)
    for i, (latitude, longitude, height) in enumerate(places):
        degrees = {}
        for tag, value in ((GPS.GPSLatitude, -latitude), (GPS.GPSLongitude, -longitude)):
            degrees[tag] = (float(int(value)), float(int(value * 60) % 60), round(value * 3600 % 60, 4))
        tags = PLACE | degrees | {GPS.GPSAltitude: round(height, 3)}
        if not has_heights:
            del tags[GPS.GPSAltitude]
        save(shots()[i], tmp_path / f"photos/{i}.jpg", gps=tags)
    report = reconstruct(tmp_path / "photos", tmp_path / "model")
    assert report.georeference.origin == pytest.approx((-33.5, -70.75, 540 * has_heights), rel=0.1)
    assert bool(found(report, "heights-missing")) != has_heights
    centres = read_reference(tmp_path / "model").poses.centres
    misses = centres - centres.mean(0) - 10 * (POSES.centres - POSES.centres.mean(0))
    np.testing.assert_allclose(misses if has_heights else misses[:, :2], 0, atol=0.5 if has_heights else 1.5)


@pytest.mark.parametrize(("given", "limit_px"), [(None, 8), (4.0, 4), (9.0, 9)])
def test_only_the_default_max_error_grows_for_reduced_photos(tmp_path, given, limit_px):
    job = Job(tmp_path, tmp_path, Options(max_error_px=given))
    side_px = 4 * job.photos.effort.max_side_px
    photo = SimpleNamespace(header=SimpleNamespace(size=(side_px, side_px), panorama=None))
    assert for_reduced_photos(job, SimpleNamespace(photos=[photo])).inlier_limit_px == limit_px


def test_rig_file_gives_photos_their_scale(tmp_path):
    left = POSES[np.arange(6)]
    right = Poses(left.rotations, left.centres + 0.5 * left.rotations[:, 0])
    save_all(tmp_path / "photos/left", shots()[:6])
    save_all(tmp_path / "photos/right", shoot(right))
    mount = {"cam_from_rig_rotation": [1, 0, 0, 0], "cam_from_rig_translation": [-0.5, 0, 0]}
    cameras = [{"image_prefix": "left/", "ref_sensor": True}, {"image_prefix": "right/", **mount}]
    (tmp_path / "rig.json").write_text(json.dumps([{"cameras": cameras}]))
    report = reconstruct(tmp_path / "photos", tmp_path / "model", rig=tmp_path / "rig.json")
    assert (report.scale_from, report.registered) == ("rig", 12)
    centres = read_reference(tmp_path / "model").poses.centres
    assert np.linalg.norm(centres[5] - centres[0]) == pytest.approx(
        np.linalg.norm(left.centres[5] - left.centres[0]), rel=0.02
    )
