"""Trying harder for photos that the first model leaves out."""

import numpy as np
import pycolmap
import pytest

from gasfm_cli import ReconstructionError, reconstruct
from gasfm_cli.frontend.pairs import selection
from gasfm_cli.frontend.rematching.rematcher import Rematcher
from gasfm_cli.jobs import attempts, harder
from gasfm_cli.sfm.validate import checks
from tests.photos import matches_in, save_all, shots, with_a_faint_last_one


@pytest.fixture(scope="module")
def hazy(tmp_path_factory):
    """Six photos, of which the last is faint, and the model of them."""
    folder = tmp_path_factory.mktemp("hazy")
    save_all(folder / "photos", with_a_faint_last_one(shots()[:6]))
    return folder, reconstruct(folder / "photos", folder / "model")


def assert_agrees_with_its_database(folder):
    with pycolmap.Database.open(folder / "database.db") as database:
        for image_id, image in pycolmap.Reconstruction(folder).images.items():
            keypoints = database.read_keypoints(image_id)
            np.testing.assert_allclose([point.xy for point in image.points2D], keypoints[:, :2], atol=1e-3)
            assert len(database.read_descriptors(image_id).data) == len(keypoints)


def test_a_faint_photo_is_placed_unasked_and_the_database_has_its_new_keypoints(hazy):
    folder, report = hazy
    assert (report.status, report.registered) == ("ok", 6)
    assert_agrees_with_its_database(folder / "model")
    assert "which is kept" in (folder / "model/gasfm.log").read_text()


def test_a_quality_that_is_given_is_a_limit(hazy, tmp_path):
    report = reconstruct(hazy[0] / "photos", tmp_path, quality="medium")
    assert report.registered == 5
    assert "more features" not in report.seconds


def test_an_easy_capture_pays_nothing(solved):
    assert "more features" not in solved[1].seconds


def test_no_features_are_sought_for_uncertain_views_that_see_many_points(tmp_path, monkeypatch):
    monkeypatch.setattr(checks, "MAX_PAIR_DEG", 0.0)
    report = reconstruct(save_all(tmp_path / "photos", shots()[:4]), tmp_path / "out")
    assert [doubt.kind for doubt in report.doubts] == ["uncertainty"]
    assert "more features" not in report.seconds


def test_a_round_that_fails_leaves_the_first_model_with_its_own_database(hazy, tmp_path, monkeypatch):
    solve = attempts.solve

    def fail(*_):
        raise ReconstructionError("no model")

    def solve_once(*arguments):
        monkeypatch.setattr(attempts, "solve", fail)
        return solve(*arguments)

    monkeypatch.setattr(attempts, "solve", solve_once)
    assert reconstruct(hazy[0] / "photos", tmp_path).registered == 5
    assert "gives no model" in (tmp_path / "gasfm.log").read_text()
    assert_agrees_with_its_database(tmp_path)


def test_a_run_that_is_stopped_in_a_round_goes_on_to_the_same_matches(hazy, tmp_path, monkeypatch):
    write_database = Rematcher.write_database

    def write_and_stop(*arguments):
        write_database(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Rematcher, "write_database", write_and_stop)
        reconstruct(hazy[0] / "photos", tmp_path)
    assert reconstruct(hazy[0] / "photos", tmp_path).registered == 6
    assert matches_in(tmp_path / "database.db") == matches_in(hazy[0] / "model/database.db")


def test_a_loop_that_only_the_grown_model_shows_is_closed(hazy, tmp_path, monkeypatch):
    monkeypatch.setattr(selection, "first_pairs", lambda photos, *_: selection.in_sequence(photos, 2) - {(1, 3)})
    monkeypatch.setattr(selection, "shortcuts", lambda *_: set())
    monkeypatch.setattr(harder, "missing_links", lambda *_: {(1, 3)})
    assert reconstruct(hazy[0] / "photos", tmp_path).registered == 6
    with pycolmap.Database.open(tmp_path / "database.db") as database:
        assert len(database.read_two_view_geometry(1, 3).inlier_matches) > selection.STRONG_INLIERS
    assert "that overlap in the new model" in (tmp_path / "gasfm.log").read_text()
    assert_agrees_with_its_database(tmp_path)
