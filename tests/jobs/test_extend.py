import json
import os
import shutil
from contextlib import closing

import numpy as np
import pycolmap
import pytest

from examples.render import orbit
from gasfm_cli import InputError, reconstruct
from gasfm_cli.frontend.extension import matching
from gasfm_cli.scene import Poses
from gasfm_cli.sfm.colmap.reconstruction import quiet_colmap
from tests.photos import (
    CAMERA,
    NAMES,
    PLACE,
    POSES,
    content,
    found,
    rows,
    save,
    save_all,
    save_video,
    score,
    shoot,
    shots,
)

NUM_OLD = 4


def with_camera(params, model="SIMPLE_RADIAL", size=(400, 300)):
    return pycolmap.Camera(model=model, width=size[0], height=size[1], params=params)


def true_model(views, camera=CAMERA, names=NAMES, first_id=11, shift=0.0, model=None):
    """Poses alone, with ids that have gaps."""
    model = model or pycolmap.Reconstruction()
    if not model.exists_camera(7):
        model.add_camera_with_trivial_rig(pycolmap.Camera(camera.todict() | {"camera_id": 7}))
    for view in views:
        rotation = POSES.rotations[view]
        pose = pycolmap.Rigid3d(np.column_stack([rotation, -rotation @ (POSES.centres[view] + shift)]))
        image = pycolmap.Image(name=names[view], camera_id=7, image_id=first_id + 3 * view)
        model.add_image_with_trivial_frame(image, pose)
    return model


def written(model, folder, text=False):
    folder.mkdir(parents=True)
    (model.write_text if text else model.write_binary)(folder)
    return folder


def assert_kept(old_folder, new_folder):
    old, new = pycolmap.Reconstruction(old_folder), pycolmap.Reconstruction(new_folder)
    assert new.is_valid()
    assert all(new.camera(i) == camera for i, camera in old.cameras.items())
    for image_id, image in old.images.items():
        own = new.image(image_id)
        assert (own.camera_id, own.frame_id) == (image.camera_id, image.frame_id)
        assert np.array_equal(own.cam_from_world().matrix(), image.cam_from_world().matrix())
        for before, after in zip(image.points2D, own.points2D, strict=False):
            assert np.array_equal(before.xy, after.xy)
            assert not before.has_point3D() or before.point3D_id == after.point3D_id
    for point_id, point in old.points3D.items():
        own = new.point3D(point_id)
        assert np.array_equal(own.xyz, point.xyz) and np.array_equal(own.color, point.color)


def assert_database_agrees(folder):
    model = pycolmap.Reconstruction(folder)
    copy = shutil.copyfile(folder / "database.db", folder.with_suffix(".copy"))
    with closing(pycolmap.Database.open(copy)) as database:
        for image_id, image in model.images.items():
            stored = database.read_image(image_id)
            assert (stored.camera_id, stored.frame_id) == (image.camera_id, image.frame_id)
            assert database.read_frame(image.frame_id).rig_id == image.frame.rig_id
            assert database.read_camera(image.camera_id).model == image.camera.model
            xy = np.reshape([point.xy for point in image.points2D], (-1, 2))
            assert database.read_keypoints(image_id)[:, :2] == pytest.approx(xy, abs=1e-3)


def errors(folder, views, names=NAMES):
    """The largest errors of the rotations, in degrees, and of the centres, for a model in the true frame."""
    model = pycolmap.Reconstruction(folder)
    images = [model.find_image_with_name(names[view]) for view in views]
    turns = [
        image.cam_from_world().rotation.angle_to(pycolmap.Rotation3d(POSES.rotations[view]))
        for image, view in zip(images, views, strict=True)
    ]
    centres = np.array([image.projection_center() for image in images])
    shifts = np.linalg.norm(centres - POSES.centres[list(views)], axis=1) / np.linalg.norm(POSES.centres[0])
    return np.degrees(max(turns)), shifts.max()


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("extend")
    reconstruct(save_all(folder / "photos", shots()[:NUM_OLD]), folder / "first")
    return folder / "first"


@pytest.fixture
def extracted(monkeypatch):
    """The tasks of feature extraction."""
    tasks, extract = [], matching.extract_features
    monkeypatch.setattr(matching, "extract_features", lambda task: tasks.append(task) or extract(task))
    return tasks


def test_a_model_grows_twice_along_a_chain_and_stays_as_it_is(first, tmp_path, extracted):
    before = content(first)
    photos = save_all(tmp_path / "photos", shots()[:9])
    report = reconstruct(photos, tmp_path / "second", extend=first)
    assert (report.status, report.registered, len(extracted)) == ("ok", 9, 5)
    assert [view.origin for view in report.views] == ["kept"] * 4 + ["absolute pose"] * 5
    save(shots()[9], photos / NAMES[9])
    report = reconstruct(photos, tmp_path / "third", extend=tmp_path / "second", text=True)
    assert (report.registered, len(extracted), len(report.cameras)) == (10, 6, 1)
    assert content(first) == before
    assert_kept(first, tmp_path / "second")
    assert_kept(tmp_path / "second", tmp_path / "third")
    assert_database_agrees(tmp_path / "third")
    assert score(tmp_path / "third").auc(5) > 85
    model = pycolmap.Reconstruction(tmp_path / "third")
    old_ids = set(pycolmap.Reconstruction(first).point3D_ids())
    assert np.mean([point.point3D_id in old_ids for point in model.image(10).get_observation_points2D()]) < 0.1
    stored_px = model.compute_mean_reprojection_error()
    model.update_point_3d_errors()
    assert stored_px == pytest.approx(model.compute_mean_reprojection_error()) == report.mean_error_px
    assert model.image(10).num_points3D > 100 and len({tuple(point.color) for point in model.points3D.values()}) > 500


def test_a_model_without_its_database_gets_observations_of_its_points(first, tmp_path):
    old = shutil.copytree(first, tmp_path / "a/b/old", ignore=shutil.ignore_patterns("*.db"))
    report = reconstruct(save_all(tmp_path / "photos", shots()[:6]), tmp_path / "out", extend=old)
    assert report.registered == 6 and found(report, "old-features-extracted")
    assert_kept(old, tmp_path / "out")
    assert_database_agrees(tmp_path / "out")
    seen = pycolmap.Reconstruction(tmp_path / "out").image(5).get_observation_points2D()
    old_ids = set(pycolmap.Reconstruction(old).point3D_ids())
    assert sum(point.point3D_id in old_ids for point in seen) > 100


def test_colmaps_project_is_extended_with_its_own_features(tmp_path, extracted):
    photos, database = save_all(tmp_path / "images", shots()[:5]), tmp_path / "project/database.db"
    (tmp_path / "project/sparse/0").mkdir(parents=True)
    with quiet_colmap():
        pycolmap.extract_features(database, photos, camera_mode=pycolmap.CameraMode.SINGLE)
        pycolmap.match_exhaustive(database)
        options = pycolmap.IncrementalPipelineOptions(image_names=NAMES[:4], min_model_size=3, random_seed=0)
        pycolmap.incremental_mapping(database, photos, tmp_path / "project/sparse", options)
    before = content(tmp_path / "project")
    save(shots()[5], photos / NAMES[5])
    report = reconstruct(photos, tmp_path / "out", extend=tmp_path / "project")
    assert (report.status, report.registered, len(extracted)) == ("ok", 6, 1)
    assert content(tmp_path / "project") == before
    assert_kept(tmp_path / "project/sparse/0", tmp_path / "out")
    assert_database_agrees(tmp_path / "out")
    assert score(tmp_path / "out", POSES[np.arange(6)], NAMES[:6]).auc(5) > 80


def test_a_text_model_of_poses_keeps_its_names_its_frame_and_a_rare_camera_model(tmp_path):
    names = [f"day one/{name}" for name in NAMES]
    for view in range(5):
        save(shots()[view], tmp_path / "photos" / names[view])
    camera = with_camera([380, 380, 200, 150, -0.05, *[0] * 7], "FULL_OPENCV")
    old = written(true_model([0, 1, 3], camera, names), tmp_path / "old", text=True)
    report = reconstruct(tmp_path / "photos", tmp_path / "out", extend=old)
    assert [view.name for view in report.views] == [names[view] for view in (0, 1, 3, 2, 4)]
    assert report.registered == 5 and [camera.model for camera in report.cameras] == ["FULL_OPENCV"]
    assert_kept(old, tmp_path / "out")
    assert np.less(errors(tmp_path / "out", [2, 4], names), (0.3, 0.005)).all()


def test_other_cameras_are_estimated_and_a_stranger_is_listed(tmp_path):
    photos = save_all(tmp_path / "photos", shots()[:5])
    zoomed, other = with_camera([440, 200, 150, -0.05]), with_camera([330, 220, 160, -0.1], size=(440, 320))
    save(shoot(POSES[[1]], zoomed)[0], photos / NAMES[1])
    save(shoot(POSES[[3]], other)[0], photos / NAMES[3])
    save(np.random.default_rng(0).integers(0, 256, (60, 80, 3), np.uint8).repeat(5, 0).repeat(5, 1), photos / "x.jpg")
    (photos / "y.jpg").write_bytes(b"damaged")
    old = written(true_model([0, 2, 4]), tmp_path / "old")
    report = reconstruct(photos, tmp_path / "out", extend=old)
    assert report.status == "partial" and found(report, "own-cameras")
    assert [view.name for view in report.views if view.reason] == ["x.jpg", "y.jpg"]
    assert sorted(camera.focal_px for camera in report.cameras) == pytest.approx([330, 380, 440], rel=0.02)
    rotation_deg, shift = errors(tmp_path / "out", [1, 3])
    assert rotation_deg < 0.5 and shift < 0.02
    assert_kept(old, tmp_path / "out")
    assert_database_agrees(tmp_path / "out")


def test_a_photo_that_fits_two_places_is_left_out(tmp_path):
    photos, twins = save_all(tmp_path / "photos", shots()[:4]), [f"twin-{name}" for name in NAMES]
    rng = np.random.default_rng(0)
    for view in (0, 2, 3):
        save((shots()[view] + rng.normal(0, 2, (300, 400, 3))).clip(0, 255).astype(np.uint8), photos / twins[view])
    model = true_model([0, 2, 3], names=twins, first_id=101, shift=(3, 7, 20), model=true_model([0, 2, 3]))
    report = reconstruct(photos, tmp_path / "out", extend=written(model, tmp_path / "old"))
    assert (report.status, report.registered) == ("partial", 6)
    assert [view.reason_code for view in report.views if view.reason] == ["ambiguous-place"]


def test_new_photos_of_a_rig_join_in_frames(tmp_path):
    right_from_left = pycolmap.Rigid3d(pycolmap.Rotation3d(np.array([0, -0.1, 0])), np.array([-0.8, 0, 0]))
    sensors = [pycolmap.sensor_t(pycolmap.SensorType.CAMERA, camera_id) for camera_id in (1, 2)]
    model, rig = pycolmap.Reconstruction(), pycolmap.Rig(rig_id=5)
    rig.add_ref_sensor(sensors[0])
    rig.add_sensor(sensors[1], right_from_left)
    for sensor in sensors:
        model.add_camera(pycolmap.Camera(CAMERA.todict() | {"camera_id": sensor.id}))
    model.add_rig(rig)
    for view in range(4):
        left = pycolmap.Rigid3d(POSES.cam_from_world[view])
        right = Poses.from_matrices((right_from_left * left).matrix()[None])
        save(shots()[view], tmp_path / "photos/left" / NAMES[view])
        save(shoot(right)[0] * (view < 3), tmp_path / "photos/right" / NAMES[view])  # the last is black
        if view < 2:
            frame = pycolmap.Frame(frame_id=view + 8, rig_id=5, rig_from_world=left)
            for sensor in sensors:
                frame.add_data_id(pycolmap.data_t(sensor, 2 * view + sensor.id))
            model.add_frame(frame)
            for sensor, side in zip(sensors, ("left", "right"), strict=True):
                image = pycolmap.Image(name=f"{side}/{NAMES[view]}", camera_id=sensor.id, image_id=2 * view + sensor.id)
                image.frame_id = frame.frame_id
                model.add_image(image)
    old = written(model, tmp_path / "old")
    report = reconstruct(tmp_path / "photos", tmp_path / "out", extend=old)
    result = pycolmap.Reconstruction(tmp_path / "out")
    assert (report.registered, result.num_frames(), result.num_rigs(), report.views[-1].origin) == (8, 4, 1, "rig")
    assert result.rig(5) == rig
    assert np.less(errors(tmp_path / "out", [2, 3], [f"left/{name}" for name in NAMES]), (0.3, 0.005)).all()
    assert_kept(old, tmp_path / "out")
    assert_database_agrees(tmp_path / "out")


def test_a_retaken_photo_gets_new_features(first, tmp_path):
    photos = save_all(tmp_path / "photos", [*shots()[:NUM_OLD], np.zeros((300, 400, 3), np.uint8)])
    report = reconstruct(photos, tmp_path / "second", extend=first)
    assert (report.status, report.views[-1].reason_code) == ("partial", "not-in-sight-of-model")
    save(shots()[4], photos / NAMES[4])
    assert reconstruct(photos, tmp_path / "third", extend=tmp_path / "second").registered == 5
    assert_database_agrees(tmp_path / "third")


def test_the_place_and_the_doubts_of_the_old_model_carry_over(first, tmp_path):
    old = shutil.copytree(first, tmp_path / "old")
    frame = {"coordinate_system": "EPSG:4326", "origin": [1.0, 2.0, 3.0], "origin_coordinates": [2.0, 1.0, 3.0]}
    stored = json.loads((old / "report.json").read_text())
    (old / "report.json").write_text(
        json.dumps(stored | {"status": "doubtful", "scale_from": "priors", "frame": frame})
    )
    photos = save_all(tmp_path / "photos", shots()[:5], gps=PLACE)
    report = reconstruct(photos, tmp_path / "second", extend=old)
    assert (report.status, report.scale_from, list(report.frame.origin)) == ("doubtful", "priors", frame["origin"])
    assert rows(tmp_path / "second/database.db", "SELECT 1 FROM pose_priors")
    save(shots()[5], photos / NAMES[5], gps=PLACE)
    assert reconstruct(photos, tmp_path / "third", extend=tmp_path / "second", gps=False).frame is None
    assert not rows(
        tmp_path / "third/database.db", "SELECT 1 FROM pose_priors UNION SELECT 1 FROM images WHERE prior_tx"
    )


def test_a_stopped_extension_resumes(first, tmp_path, extracted, monkeypatch):
    photos = save_all(tmp_path / "photos", shots()[:6])
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("gasfm_cli.jobs.extend.job.finish", lambda *_: 1 / 0)
        reconstruct(photos, tmp_path / "out", extend=first)
    assert (reconstruct(photos, tmp_path / "out", extend=first).registered, len(extracted)) == (6, 2)
    assert_database_agrees(tmp_path / "out")


@pytest.mark.parametrize(
    "option",
    [
        {"control": "gcp_list.txt"},
        {"positions": "geo.txt"},
        {"markers": "6X6_250:0.1"},
        {"intrinsics": "refine"},
        {"rig": "rig.json"},
        {"all_frames": True},
        {"projective": True},
        {"strategy": "paper"},
        {"fine_tune": 5},
    ],
)
def test_options_that_contradict_it_are_refused(option, tmp_path):
    with pytest.raises(InputError, match=r"--extend .* does not go with --"):
        reconstruct(tmp_path, tmp_path / "out", extend=tmp_path, **option)


def test_mistakes_are_refused_and_leave_nothing(first, tmp_path):
    before = content(first)
    photos = save_all(tmp_path / "all/photos", shots()[:5])
    os.symlink(first, tmp_path / "link")
    halved = save_all(tmp_path / "halved", [pixels[::2, ::2] for pixels in shots()[:5]])
    for source, out, model, message in (
        (photos, first, first, "holds the model to extend"),
        (photos, tmp_path / "link", first / "images.bin", "holds the model to extend"),
        (photos, tmp_path / "out", photos, "holds no COLMAP model"),
        (first / "database.db", tmp_path / "out", first, "is not a folder"),
        (first.parent / "photos", tmp_path / "out", first, "holds no usable photo that"),
        (photos.parent, tmp_path / "out", first, "holds none of the model's images"),
        (halved, tmp_path / "out", first, "has 200 x 150 px"),
    ):
        with pytest.raises(InputError, match=message):
            reconstruct(source, out, extend=model, overwrite=True)
    assert content(first) == before and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("option", "models"),
    [
        ({"camera": "SIMPLE_RADIAL"}, ["SIMPLE_RADIAL"]),
        ({"camera": "RADIAL 380,200,150,-0.05,0"}, ["SIMPLE_RADIAL", "RADIAL"]),
        ({"camera": "FULL_OPENCV"}, ["SIMPLE_RADIAL", "FULL_OPENCV"]),
        ({"camera_per_image": True}, ["SIMPLE_RADIAL"] * 3),
    ],
)
def test_options_for_cameras_apply_to_the_new_photos_alone(option, models, tmp_path):
    old = written(true_model([0, 2, 4]), tmp_path / "old")
    report = reconstruct(save_all(tmp_path / "photos", shots()[:5]), tmp_path / "out", extend=old, **option)
    assert [camera.model for camera in report.cameras] == models and report.mean_error_px < 0.4
    assert np.less(errors(tmp_path / "out", [1, 3]), (0.3, 0.01)).all()
    assert_kept(old, tmp_path / "out")
    assert_database_agrees(tmp_path / "out")


def test_a_clip_is_added_by_the_database_alone(first, tmp_path):
    (tmp_path / "new").mkdir()
    save_video(tmp_path / "new/walk.mp4", shoot(orbit(10, 114)[np.arange(2, 6)]))
    report = reconstruct(tmp_path / "new", tmp_path / "out", extend=first)
    assert report.status == "ok" and report.views[-1].name == "000003.jpg"
    assert (tmp_path / "out/images/000003.jpg").is_file()
    with pytest.raises(InputError, match="names that the model has"):
        reconstruct(tmp_path / "new", tmp_path / "again", extend=tmp_path / "out")
    assert_kept(first, tmp_path / "out")
