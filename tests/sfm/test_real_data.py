"""On other people's data, read in place. Skipped where it is absent."""

import importlib.util
import sys

import pycolmap
import pytest

from gasfm_cli import evaluate, read_tracks, reconstruct


@pytest.mark.parametrize(
    ("name", "views", "observations"),
    [
        ("olsson-door.mat", 12, 140_585),
        ("masked-fountain.mat", 11, 80_462),
        ("problem-49-7776-pre.txt.bz2", 49, 31_843),
        ("opensfm", 36, 73_666),
        ("awkward/camera-and-name.csv", 3, 15),
        ("awkward/comment-banner.csv", 3, 15),
        ("awkward/frame-and-camera.csv", 8, 7_048),
        ("awkward/large-ids.npz", 2, 4),
        ("awkward/many-track-numbers.mat", 2, 4),
        ("awkward/numpy-savetxt.csv", 3, 15),
        ("awkward/pixels-and-world.csv", 3, 15),
        ("awkward/row-names.csv", 3, 15),
        ("awkward/sparse-matrix.mat", 10_000, 4),
        ("awkward/with-string.mat", 2, 10),
    ],
)
def test_files_have_their_known_sizes(shared, name, views, observations):
    tracks = read_tracks(shared / "files" / name)
    assert (tracks.num_views, tracks.num_obs) == (views, observations)


@pytest.mark.parametrize(
    ("name", "status", "text"),
    [
        ("text-crlf", 0, "16 of 16"),
        ("text-posed", 0, "8 of 8"),
        ("spaces-in-names", 0, "2 of 2"),
        ("kermit-bundle.out", 0, "9 of 11"),
        ("old-schema.db", 0, "23 of 23"),
        ("barely-connected.db", 0, "Left out 3"),
        ("turn-on-the-spot", 0, "partial"),
        ("v73-other-names.mat", 2, "Img"),
        ("text-inconsistent", 2, "is inconsistent"),
        ("text-missing-images", 2, "lists no tracked keypoints"),
        ("text-poses-only", 2, "point_triangulator"),
        ("unverified.db", 0, "raw matches"),
        ("no-keypoints.db", 2, "feature_extractor"),
    ],
)
def test_odd_files_give_their_known_results(cli, shared, tmp_path, name, status, text):
    result = cli("reconstruct", shared / "files" / name, "--out", tmp_path)
    assert result[0] == status
    assert text in result[1]


@pytest.mark.parametrize("name", ["drinking-fountain", "libmv-01", "bal-trafalgar-39"])
def test_scenes_are_solved_and_scored_as_an_independent_tool_scores_them(shared, tmp_path, monkeypatch, name):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    spec = importlib.util.spec_from_file_location("scene_tool", shared / "tools/scene.py")
    spec.loader.exec_module(tool := importlib.util.module_from_spec(spec))
    reconstruct(shared / "scenes" / name, tmp_path)
    ours, theirs = (
        evaluate(tmp_path, shared / "scenes" / name / "reference"),
        tool.score(tmp_path, shared / "scenes" / name),
    )
    assert (theirs["registered"], theirs["solved"]) == (1, 1)
    assert (ours.auc["1"], ours.auc["5"]) == pytest.approx((theirs["auc1"], theirs["auc5"]), abs=0.01)
    assert ours.rotation_error_deg.mean == pytest.approx(theirs["rot_deg"], abs=1e-3)


@pytest.mark.parametrize("name", ["transforms.json", "tum.txt", "kitti.txt"])
def test_pose_files_written_elsewhere_equal_their_model(shared, name):
    assert evaluate(shared / "cases/pose-files/reference", shared / "cases/pose-files" / name).auc["1"] > 99


def test_bundlers_own_poses_are_near_ours(shared, tmp_path):
    reconstruct(shared / "files/kermit-bundle.out", tmp_path)
    assert evaluate(tmp_path, shared / "files/kermit-bundle.out").auc["5"] > 90


def test_far_off_and_missing_focal_lengths_are_found(shared, tmp_path):
    assert reconstruct(shared / "databases/seattle-backyard", tmp_path / "a").cameras[0].focal_px == pytest.approx(
        251, rel=0.03
    )
    assert reconstruct(shared / "files/projective/Drinking Fountain.mat", tmp_path / "b").cameras[
        0
    ].focal_px == pytest.approx(2396, rel=0.05)


def test_dinosaur_reaches_the_projective_optimum(shared, tmp_path):
    report = reconstruct(shared / "files/projective/Dino 319.mat", tmp_path, projective=True)
    assert report.num_observations == read_tracks(shared / "files/projective/Dino 319.mat").num_obs
    assert report.mean_error_px < 0.45


def test_undistorter_takes_a_model_with_its_photos(shared, tmp_path):
    folder = shared / "databases/seoul-bull-sculpture"
    reconstruct(folder / "database.db", tmp_path / "model", images=folder / "images")
    pycolmap.undistort_images(tmp_path / "splat", tmp_path / "model", folder / "images")
    assert len(list((tmp_path / "splat/images").iterdir())) == 17
    assert pycolmap.Reconstruction(tmp_path / "splat/sparse").camera(1).model_name == "PINHOLE"
