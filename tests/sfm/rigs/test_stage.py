"""Camera rigs give a scale, and are never forced on tracks that contradict them."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pycolmap
import pytest

from gasfm_cli import InputError, reconstruct
from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.rigid import compose
from gasfm_cli.io.colmap.rig_config import with_rig_config
from gasfm_cli.optim.bundle.position_priors import PositionPriors
from gasfm_cli.optim.bundle.solver import Bundle, BundleOptions, Estimate
from gasfm_cli.optim.residuals import HUBER
from gasfm_cli.scene import Frames, Poses, Rig
from gasfm_cli.sfm.calibration.cameras import Calibration
from gasfm_cli.sfm.colmap.stage import _runs
from gasfm_cli.sfm.rigs.layout import rig_layout_of
from tests.photos import found
from tests.scenes import PINHOLE, against, arc, cloud, observe, write_database
from tests.sfm.inputs import size_ratio

STEREO = np.column_stack([so3.exp(np.array([0.01, -0.05, 0.02])), (-0.4, 0.02, 0.01)])


BACKWARDS = np.column_stack([so3.exp(np.array([0.1, 2.9, 0.0])), (0.2, 0.05, -0.6)])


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


def written_mount(folder):
    (rig,) = pycolmap.Reconstruction(folder).rigs.values()
    return rig.sensor_from_rig(pycolmap.sensor_t(pycolmap.SensorType.CAMERA, 2)).matrix()


def rig_file(path, **changes):
    wxyz = np.roll(pycolmap.Rotation3d(STEREO[:, :3]).quat, 1).tolist()
    right = {"image_prefix": "right/", "cam_from_rig_rotation": wxyz, "cam_from_rig_translation": STEREO[:, 3].tolist()}
    path.write_text(json.dumps([{"cameras": [{"image_prefix": "left/", "ref_sensor": True}, right | changes]}]))
    return path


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


def test_runs_of_images_for_ceres_hold_whole_frames(tmp_path):
    tracks = rigged(STEREO, STEREO)[0]
    reconstruct(replace(tracks, image_ids=np.arange(20) // 2 + 100 * (np.arange(20) % 2) + 1), tmp_path)
    runs = _runs(pycolmap.Reconstruction(tmp_path), 3)
    assert sorted(image_id for run in runs for image_id in run) == [*range(1, 11), *range(101, 111)]
    assert all(image_id + 100 in run for run in runs for image_id in run if image_id < 100)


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


def row_of_cameras(given, spacing=0.4):
    """Cameras side by side. The first is the reference, and `given` says which of the others have a known pose."""
    frames, count = arc(8, 70), len(given) + 1
    mounts = [np.column_stack([np.eye(3), (-spacing * place, 0, 0)]) for place in range(count)]
    matrices = np.stack([compose(mount, frames.cam_from_world) for mount in mounts], axis=1)
    poses = Poses.from_matrices(matrices.reshape(-1, 3, 4))
    rig = Rig(1, 1, {place + 1: mounts[place] if given[place - 1] else None for place in range(1, count)})
    views = np.arange(8 * count)
    tracks = replace(
        observe(poses, cloud()),
        cameras=tuple(replace(PINHOLE, camera_id=place + 1) for place in range(count)),
        camera_idx=views % count,
        frames=Frames({1: rig}, views // count + 1, np.ones_like(views)),
    )
    return tracks, poses


@pytest.mark.parametrize(
    ("given", "unseen", "is_placed", "scale_from"),
    [
        ([True], 1, False, None),  # a baseline is of no use with no scale
        ([True], 0, False, None),
        ([True, False], 2, False, "rig"),
        ([False, True], 2, False, None),
        ([False, False], 0, False, None),
        ([True, True], 2, True, "rig"),
        ([True, True], 0, True, "rig"),
    ],
)
def test_unseen_camera_is_placed_truly_or_left_out_and_the_rest_stay_tied(
    tmp_path, given, unseen, is_placed, scale_from
):
    tracks, poses = row_of_cameras(given)
    report = reconstruct(tracks.select(tracks.camera_idx[tracks.view] != unseen), tmp_path)
    images_per_frame = len(given) + is_placed
    assert report.status == ("ok" if is_placed else "partial")
    assert (report.registered, report.scale_from) == (8 * images_per_frame, scale_from)
    assert pycolmap.Reconstruction(tmp_path).num_reg_frames() == 8
    assert against(tmp_path, tracks, poses).auc(5) > 90
    named = [finding.views for finding in found(report, "rig-unconnected")]
    assert named == ([] if is_placed else [tracks.image_ids[tracks.camera_idx == unseen].tolist()])


def test_unseen_camera_at_the_centre_of_another_needs_no_scale(tmp_path):
    tracks, _ = row_of_cameras([True], spacing=0)
    report = reconstruct(tracks.select(tracks.camera_idx[tracks.view] == 0), tmp_path)
    assert (report.registered, report.scale_from) == (16, None)


def test_frame_with_no_matches_is_left_out(tmp_path):
    tracks, _ = row_of_cameras([True] * 4)
    report = reconstruct(tracks.select(tracks.frames.frame_ids[tracks.view] != 4), tmp_path)
    (finding,) = found(report, "unlinked-view")
    assert (report.registered, finding.views) == (35, tracks.image_ids[15:20].tolist())


def test_rig_whose_frames_hold_a_camera_twice_is_reported(tmp_path):
    tracks, _ = row_of_cameras([True])
    report = reconstruct(replace(tracks, frames=replace(tracks.frames, frame_ids=np.arange(16) // 4)), tmp_path)
    assert (len(found(report, "rig-inconsistent")), report.registered) == (1, 16)


def test_rig_that_contradicts_the_tracks_is_reported_and_not_forced(tmp_path):
    tracks, poses = rigged(STEREO, np.column_stack([so3.exp(np.array([0.05, 0, 0.1])), (0, 0.4, 0)]))
    report = reconstruct(tracks, tmp_path)
    assert "The rig contradicts the tracks" in report.warnings[0]
    assert (report.scale_from, against(tmp_path, tracks, poses).auc(5) > 95) == (None, True)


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


def test_poses_in_a_rig_file_are_taken_relative_to_that_of_the_reference(tmp_path):
    cameras = []
    for side, pose in (("right", compose(STEREO, BACKWARDS)), ("left", BACKWARDS)):
        wxyz = np.roll(pycolmap.Rotation3d(pose[:, :3]).quat, 1).tolist()
        mount = {"cam_from_rig_rotation": wxyz, "cam_from_rig_translation": pose[:, 3].tolist()}
        cameras.append({"image_prefix": f"{side}/", "ref_sensor": side == "left", **mount})
    (tmp_path / "rig.json").write_text(json.dumps([{"cameras": cameras}]))
    (rig,) = with_rig_config(rigged(STEREO, None)[0], tmp_path / "rig.json").frames.rigs.values()
    np.testing.assert_allclose(rig.others[2], STEREO, atol=1e-12)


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
