"""The default method as a whole."""

import json
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pycolmap
import pytest

from gasfm_cli import evaluate, read_tracks, reconstruct
from gasfm_cli.io.base.cameras import guessed_camera
from gasfm_cli.scene import Poses
from gasfm_cli.training.layouts import LAYOUTS
from tests.scenes import ROOT, against, arc, as_model, cloud, generated, observe, write_database
from tests.sfm.inputs import assert_right


def test_example_is_solved_and_written_as_promised(cli, tmp_path):
    status, printed = cli("reconstruct", ROOT / "examples/castle/tracks.npz", "--out", tmp_path)
    report, model = json.loads((tmp_path / "report.json").read_text()), pycolmap.Reconstruction(tmp_path)
    assert (status, report["status"], model.num_reg_images()) == (0, "ok", 36)
    assert "36 of 36 views" in printed
    assert {"cameras.bin", "images.bin", "points3D.bin", "points.ply"} <= set(report["files"])
    assert report["seconds"]["total"] > report["seconds"]["network"] > 0
    assert report["cpu_seconds"].keys() == report["seconds"].keys() - {"total"}
    assert 0 <= report["cores"]["all_busy_share"] <= 1 <= report["cores"]["count"]
    assert {view["origin"] for view in report["views"]} <= {"network", "mirrored"}
    assert model.camera(1).params.tolist() == list(read_tracks(ROOT / "examples/castle").cameras[0].params)
    assert evaluate(tmp_path, ROOT / "examples/castle/reference").auc["1"] > 98


@pytest.mark.parametrize("kind", LAYOUTS)
def test_every_kind_of_scene_is_solved(tmp_path, kind):
    scene = generated(kind, 16, seed=1)
    reconstruct(scene.tracks, tmp_path)
    assert_right(tmp_path, scene.tracks, scene.poses, auc=85)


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


def test_text_model_is_coloured_from_the_photos(tmp_path):
    tracks = replace(observe(arc(5), cloud()), names=tuple(f"{i}.png" for i in range(5)))
    for name in tracks.names[:4]:
        pycolmap.Bitmap.from_array(np.full((900, 1200, 3), (200, 30, 90), np.uint8)).write(tmp_path / name)
    report = reconstruct(tracks, tmp_path / "out", images=tmp_path, text=True)
    assert not list((tmp_path / "out").glob("*.bin"))
    assert {tuple(point.color) for point in pycolmap.Reconstruction(tmp_path / "out").points3D.values()} == {
        (200, 30, 90)
    }
    assert report.findings[-1].figures["count"] == 1


@pytest.mark.parametrize(("change", "cause"), [("DELETE FROM", "No pair has been"), ("UPDATE", "rejected every pair")])
def test_raw_matches_are_used_where_none_is_verified(tmp_path, change, cause):
    poses = arc(8)
    tracks = replace(observe(poses, cloud()), cameras=(guessed_camera(1, 1200, 900),))
    with closing(sqlite3.connect(write_database(tmp_path / "database.db", tracks))) as database, database:
        database.execute("INSERT INTO matches SELECT pair_id, rows, cols, data FROM two_view_geometries")
        database.execute(f"{change} two_view_geometries {'SET rows = 0, config = 1' * (change == 'UPDATE')}")
    report = reconstruct(tmp_path / "database.db", tmp_path / "out")
    assert cause in report.notes[0]
    assert against(tmp_path / "out", tracks, poses).auc(5) > 95
