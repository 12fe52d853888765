"""Aligned observations, from the photos to the database."""

from dataclasses import replace

import numpy as np
import pycolmap
import pytest

from gasfm_cli import reconstruct
from gasfm_cli.frontend.pipeline import MatchingPipeline
from tests.photos import rows, score


def keypoints_in(folder):
    stored = rows(folder / "database.db", "SELECT image_id, cols, data FROM keypoints")
    return {image_id: np.frombuffer(data, np.float32).reshape(-1, cols)[:, :2] for image_id, cols, data in stored}


def test_model_and_database_have_the_same_keypoints(solved):
    stored = keypoints_in(solved[0] / "model")
    for image_id, image in pycolmap.Reconstruction(solved[0] / "model").images.items():
        np.testing.assert_array_equal([point.xy for point in image.points2D], stored[image_id])


def test_alignment_lowers_the_errors_of_points_and_poses(solved, monkeypatch, tmp_path):
    folder, report = solved
    monkeypatch.setattr(MatchingPipeline, "pyramid", lambda *_: [])  # as if the photos had gone
    plain = reconstruct(folder / "photos", tmp_path / "plain")
    assert report.mean_error_px < 0.8 * plain.mean_error_px
    assert score(folder / "model").auc(1) > score(tmp_path / "plain").auc(1)


@pytest.mark.filterwarnings("error")
def test_patches_that_slide_are_not_kept(photos, monkeypatch, tmp_path):
    pyramid = MatchingPipeline.pyramid

    def wavy(pipeline, image_id):
        shifts = np.random.default_rng(image_id).integers(-1, 2, 8)
        finest = pyramid(pipeline, image_id)[0]
        strips = [np.roll(*pair, axis=0) for pair in zip(np.hsplit(finest.grey, 8), shifts, strict=True)]
        return [replace(finest, grey=np.hstack(strips))]

    monkeypatch.setattr(MatchingPipeline, "pyramid", wavy)
    assert reconstruct(photos, tmp_path / "out").status == "ok"
    assert "so the keypoints stay" in (tmp_path / "out/gasfm.log").read_text()
