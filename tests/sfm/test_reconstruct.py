import json
from dataclasses import replace

import numpy as np
import pycolmap
import pytest

from gasfm_cli import ReconstructionError, evaluate, read_tracks, reconstruct
from gasfm_cli.geometry import rotations as so3
from gasfm_cli.io.arrays.npz import write_npz
from gasfm_cli.io.base.cameras import guessed_camera
from gasfm_cli.io.detect import read_reference
from gasfm_cli.optim.ray_solver import Solver
from gasfm_cli.scene import Camera, Poses
from gasfm_cli.sfm import model as model_module
from gasfm_cli.sfm.initialize.stage import in_order_of_first_view
from gasfm_cli.sfm.initialize.windows import predict
from gasfm_cli.sfm.initialize.windows import solve as solve_window
from gasfm_cli.training.layouts import LAYOUTS
from tests.scenes import PINHOLE, ROOT, against, arc, as_model, cloud, generated, observe, write_database


def assert_right(folder, tracks, poses, num_views=None, auc=90):
    comparison = against(folder, tracks, poses)
    assert len(comparison.names) == (num_views or tracks.num_views)
    assert comparison.auc(5) > auc


def test_example_is_solved_and_written_as_promised(cli, tmp_path):
    status, printed = cli("reconstruct", ROOT / "examples/castle/tracks.npz", "--out", tmp_path)
    report, model = json.loads((tmp_path / "report.json").read_text()), pycolmap.Reconstruction(tmp_path)
    assert (status, report["status"], model.num_reg_images()) == (0, "ok", 36)
    assert "36 of 36 views" in printed
    assert {"cameras.bin", "images.bin", "points3D.bin", "points.ply"} <= set(report["files"])
    assert report["seconds"]["total"] > report["seconds"]["network"] > 0
    assert {view["origin"] for view in report["views"]} <= {"network", "mirrored"}
    assert model.camera(1).params.tolist() == list(read_tracks(ROOT / "examples/castle").cameras[0].params)
    assert evaluate(tmp_path, ROOT / "examples/castle/reference").auc["1"] > 98


def test_ordering_keeps_every_track_whole():
    def contents(tracks):
        rows = np.column_stack([tracks.view, tracks.keypoint_idx, tracks.xy])
        return [part.tolist() for part in np.split(rows, np.flatnonzero(np.diff(tracks.track)) + 1)]

    tracks = observe(arc(9), cloud(200), visible=np.random.default_rng(0).random((9, 200)) < 0.5)
    keypoints, keypoint_idx = tracks.all_keypoints()
    tracks = replace(tracks, keypoints=keypoints, keypoint_idx=keypoint_idx).select(tracks.track % 7 > 0)
    ordered = in_order_of_first_view(tracks)
    assert contents(ordered) == sorted(contents(tracks), key=lambda track: track[0][0])
    assert np.unique(ordered.track).tolist() == list(range(ordered.num_tracks))


@pytest.mark.parametrize("kind", LAYOUTS)
def test_every_kind_of_scene_is_solved(tmp_path, kind):
    scene = generated(kind, 16, seed=1)
    reconstruct(scene.tracks, tmp_path)
    assert_right(tmp_path, scene.tracks, scene.poses, auc=85)


def test_outliers_are_rejected_and_true_observations_taken_back(tmp_path):
    poses = arc(14, 100)
    tracks, rng = observe(poses, cloud()), np.random.default_rng(0)
    wrong = rng.random(tracks.num_obs) < 0.3
    tracks = replace(tracks, xy=np.where(wrong[:, None], rng.uniform(0, 900, tracks.xy.shape), tracks.xy))
    report = reconstruct(tracks, tmp_path)
    assert_right(tmp_path, tracks, poses, auc=97)
    assert report.num_observations == pytest.approx((~wrong).sum(), rel=0.01)


@pytest.mark.parametrize(("degrees", "radius"), [(25, 5), (60, 10), (25, 8), (25, 20)])
def test_windows_that_are_all_wrong_alike_do_not_make_the_model(tmp_path, monkeypatch, degrees, radius):
    def depth_reversed(window, prediction, max_error_px, twin):
        solver, right = Solver(window.core), solve_window.solve_window(window, prediction, max_error_px)
        start = solve_window.positions_for(solver, solve_window.mirrored(window.core, right.poses.rotations))
        return solve_window.polish(window, solver.solve(start, solve_window.DESCENT).cameras, "network", max_error_px)

    monkeypatch.setattr(predict, "solve_window", depth_reversed)
    poses = arc(10, degrees, radius)
    tracks = observe(poses, cloud())
    reconstruct(tracks, tmp_path)
    assert_right(tmp_path, tracks, poses, auc=80)


def from_afar(radius, seed, noise_px):
    lens, poses = replace(PINHOLE, params=(100 * radius, 100 * radius, 600.0, 450.0)), arc(10, 40, radius)
    return observe(poses, cloud(seed=seed), lens, noise_px), poses


@pytest.mark.parametrize(("radius", "seed", "noise_px"), [(1e3, 6, 0.5), (1500, 3, 0.1), (3e3, 0, 0.5), (2e4, 0, 0.5)])
def test_scene_without_perspective_is_refused(tmp_path, radius, seed, noise_px):
    with pytest.raises(ReconstructionError, match="depth reversed"):
        reconstruct(from_afar(radius, seed, noise_px)[0], tmp_path)


@pytest.mark.parametrize("seed", range(4))
def test_little_perspective_tells_a_scene_from_its_twin(tmp_path, seed):
    tracks, poses = from_afar(300.0, seed, 0.5)
    reconstruct(tracks, tmp_path)
    assert_right(tmp_path, tracks, poses)


def test_poses_and_points_in_the_input_change_nothing(scene, tmp_path):
    scrambled = Poses(scene.poses.rotations[::-1], 3 * scene.poses.centres + 1)
    for name, source, poses in (("a", scene, scene.poses), ("b", replace(scene, points=-scene.points), scrambled)):
        (tmp_path / name).mkdir()
        as_model(source, poses).write(tmp_path / name)
        reconstruct(tmp_path / name, tmp_path / f"{name}-out")
    assert (tmp_path / "a-out/images.bin").read_bytes() == (tmp_path / "b-out/images.bin").read_bytes()


def test_one_seed_gives_one_result(tmp_path):
    for name in "ab":
        reconstruct(ROOT / "examples/castle", tmp_path / name, seed=5)
    for file in ("images.bin", "points3D.bin"):
        assert (tmp_path / "a" / file).read_bytes() == (tmp_path / "b" / file).read_bytes()


@pytest.mark.parametrize("flags", [(), ("--strategy", "paper"), ("--refine-intrinsics",), ("--projective",)])
def test_pure_noise_exits_1(cli, scene, tmp_path, flags):
    write_npz(
        tmp_path / "noise.npz",
        replace(scene.tracks, xy=np.random.default_rng(0).uniform(0, 800, scene.tracks.xy.shape)),
    )
    status, printed = cli("reconstruct", tmp_path / "noise.npz", "--out", tmp_path / "out", *flags)
    assert status == 1
    assert "no trustworthy model" in printed
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["gasfm.log"]


@pytest.mark.parametrize("links", [0, 2])
def test_unrelated_or_barely_linked_scenes_give_a_model_each(tmp_path, links):
    poses = arc(16, 150)
    visible = (np.arange(400) % 2 == 0) == (np.arange(16) < 9)[:, None]
    visible[:, :links] = True
    tracks = observe(poses, cloud(400), visible=visible)
    report = reconstruct(tracks, tmp_path)
    assert (report.status, report.components) == ("partial", [9, 7])
    assert all("components/1" in view.reason for view in report.views[9:])
    assert_right(tmp_path, tracks, poses, 9)
    assert_right(tmp_path / "components/1", tracks, poses, 7)


def test_parts_hinged_on_one_view_are_not_forced_together(tmp_path):
    poses, first = arc(13, 120), np.arange(400) % 2 == 0
    tracks = observe(
        poses, cloud(400), visible=np.where(first, np.arange(13)[:, None] <= 6, np.arange(13)[:, None] >= 6)
    )
    assert reconstruct(tracks, tmp_path).components == [7, 6]
    assert_right(tmp_path, tracks, poses, 7)


def test_view_with_wrong_tracks_is_left_out_with_a_reason(tmp_path):
    poses = arc(10)
    tracks = observe(poses, cloud())
    tracks.xy[tracks.view == 4] = np.random.default_rng(0).permutation(tracks.xy[tracks.view == 4])
    report = reconstruct(tracks, tmp_path)
    assert [view.image_id for view in report.views if view.reason] == [5]
    assert_right(tmp_path, tracks, poses, 9)


@pytest.mark.parametrize("known", [True, False])
def test_pure_rotation_is_named(tmp_path, known):
    turns = so3.exp(np.linspace(-0.3, 0.3, 10)[:, None] * (0.2, 1, 0.1))
    tracks = observe(
        Poses(turns, np.tile([0, 0, -5.0], (10, 1))), cloud(400, size=(4, 2, 1)), replace(PINHOLE, known=known)
    )
    with pytest.raises(ReconstructionError, match="pure rotation"):
        reconstruct(tracks, tmp_path / "out")


@pytest.mark.parametrize(
    ("poses", "points"),
    [
        (arc(2, 15), cloud()),
        (arc(9, 70), cloud(size=(1.5, 1.5, 0))),
        (arc(6)[np.repeat(np.arange(6), 3)], cloud()),
        (arc(150, 40), cloud(40)),
    ],
    ids=["two views", "plane", "repeated frames", "dense video"],
)
def test_hard_geometry_is_solved(tmp_path, poses, points):
    tracks = observe(poses, points, noise_px=0.2)
    reconstruct(tracks, tmp_path)
    assert_right(tmp_path, tracks, poses)


def test_two_views_of_a_plane_with_two_solutions_are_refused(tmp_path):
    poses = Poses(so3.exp(np.array([[0, 0, 0], [0, 0.1, 0]])), np.array([[0, 0, -6], [0.8, 0, -4.5]]))
    with pytest.raises(ReconstructionError, match="two different poses"):
        reconstruct(observe(poses, cloud(size=(0.9, 0.9, 0))), tmp_path / "out")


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


def test_model_of_a_database_keeps_its_ids_names_and_keypoints(tmp_path):
    poses = arc(8)
    names = tuple(f"day 1/photo {i}.jpg" for i in range(8))
    tracks = replace(observe(poses, cloud()), image_ids=np.arange(8) * 3 + 2, names=names)
    reconstruct(write_database(tmp_path / "database.db", tracks), tmp_path / "out")
    assert read_reference(tmp_path / "out").names == names
    model = pycolmap.Reconstruction(tmp_path / "out")
    with pycolmap.Database.open(tmp_path / "database.db") as database:
        for image_id in tracks.image_ids.tolist():
            np.testing.assert_array_equal(
                [p.xy for p in model.image(image_id).points2D], database.read_keypoints(image_id)[:, :2]
            )
    assert_right(tmp_path / "out", tracks, poses)


def test_text_model_is_coloured_from_the_photos(tmp_path):
    tracks = replace(observe(arc(5), cloud()), names=tuple(f"{i}.png" for i in range(5)))
    for name in tracks.names[:4]:
        pycolmap.Bitmap.from_array(np.full((900, 1200, 3), (200, 30, 90), np.uint8)).write(tmp_path / name)
    report = reconstruct(tracks, tmp_path / "out", images=tmp_path, text=True)
    assert not list((tmp_path / "out").glob("*.bin"))
    assert {tuple(point.color) for point in pycolmap.Reconstruction(tmp_path / "out").points3D.values()} == {
        (200, 30, 90)
    }
    assert "1 photos are missing" in report.notes[-1]


def test_ceres_reaches_the_optimum_where_the_ray_solver_stops_short(scene, tmp_path, monkeypatch):
    optimum = reconstruct(scene.tracks, tmp_path / "a").mean_error_px

    class Short(model_module.Bundle):
        def solve(self, start, options):
            shifts = np.random.default_rng(0).normal(0, 0.01, (len(start.cameras), 3))
            return replace(start, cameras=so3.exp(shifts) @ start.cameras)

    monkeypatch.setattr(model_module, "Bundle", Short)
    assert reconstruct(scene.tracks, tmp_path / "b").mean_error_px == pytest.approx(optimum, rel=0.005)
