"""The model that pycolmap adjusts and writes."""

import shutil
from dataclasses import replace

import numpy as np
import pycolmap
import pytest

from gasfm_cli import reconstruct
from gasfm_cli.geometry import rotations as so3
from gasfm_cli.io.detect import read_reference
from gasfm_cli.sfm import model as model_module
from gasfm_cli.sfm.colmap import stage as finish
from gasfm_cli.sfm.colmap.reconstruction import adjust_model
from tests.scenes import arc, cloud, observe, write_database
from tests.sfm.inputs import assert_right, flight, guessed, with_intrinsics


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


class StopsShort(model_module.Bundle):
    def solve(self, start, options):
        shifts = np.random.default_rng(0).normal(0, 0.01, (len(start.cameras), 3))
        return replace(start, cameras=so3.exp(shifts) @ start.cameras)


@pytest.fixture
def ceres_runs(monkeypatch):
    """The image ids of each call of Ceres."""
    runs = []

    def recorded(model, adjustment, image_ids):
        runs.append(image_ids)
        return adjust_model(model, adjustment, image_ids)

    monkeypatch.setattr(finish, "adjust_model", recorded)
    return runs


@pytest.mark.parametrize("num_runs", [1, 4, 1000])
def test_ceres_reaches_the_optimum_where_the_ray_solver_stops_short(scene, tmp_path, monkeypatch, num_runs):
    optimum = reconstruct(scene.tracks, tmp_path / "a").mean_error_px
    monkeypatch.setattr(finish, "TRIAL_OBS", scene.tracks.num_obs // num_runs + 1)
    monkeypatch.setattr(model_module, "Bundle", StopsShort)
    assert reconstruct(scene.tracks, tmp_path / "b").mean_error_px == pytest.approx(optimum, rel=0.005)


def test_ceres_tries_only_one_run_of_a_model_at_its_optimum(tmp_path, monkeypatch, ceres_runs):
    tracks = flight(strips=3, length=6)[0]
    monkeypatch.setattr(finish, "TRIAL_OBS", tracks.num_obs // 3 + 1)
    reconstruct(tracks, tmp_path / "out")
    assert [len(run) for run in ceres_runs] == [6]


def test_large_model_goes_to_ceres_in_runs_of_images_with_the_same_result(tmp_path, monkeypatch, ceres_runs):
    tracks = flight(strips=3, length=6)[0]
    monkeypatch.setattr(finish, "WORTH_MORE_STEPS", -1.0)
    whole = reconstruct(tracks, tmp_path / "a")
    monkeypatch.setattr(finish, "MAX_OBS_AT_ONCE", tracks.num_obs // 3)
    ceres_runs.clear()
    in_runs = reconstruct(tracks, tmp_path / "b")
    sizes = [len(run) for run in ceres_runs[1:]]
    assert (sum(sizes), max(sizes) <= 6) == (18, True)
    assert in_runs.mean_error_px == pytest.approx(whole.mean_error_px, rel=1e-3)


def test_colmap_triangulates_a_calibrated_model_with_its_database(tmp_path):
    database = write_database(
        tmp_path / "database.db", guessed(with_intrinsics("SIMPLE_RADIAL", 900, 615, 440, -0.05)[0])
    )
    report = reconstruct(database, tmp_path / "out")
    copy = shutil.copyfile(database, tmp_path / "copy.db")
    again = pycolmap.triangulate_points(pycolmap.Reconstruction(tmp_path / "out"), copy, tmp_path, tmp_path)
    assert again.num_points3D() > 0.9 * report.num_points
