"""SIFT features."""

from dataclasses import replace

import cv2
import numpy as np
import pycolmap
import pytest

from gasfm_cli.frontend.features.extractor import Features
from gasfm_cli.frontend.settings import EFFORTS
from tests.frontend.steps import features_of, matched
from tests.photos import save, shots


def test_descriptors_match_those_of_colmaps_extractor(tmp_path):
    save(shots()[1], tmp_path / "photos/a.png")
    pycolmap.extract_features(tmp_path / "colmap.db", tmp_path / "photos")
    with pycolmap.Database.open(tmp_path / "colmap.db") as database:
        theirs = Features(database.read_keypoints(1), np.array(database.read_descriptors(1).data), 1.0)
    assert len(matched(features_of(shots()[0]), theirs).inliers) > 100


def test_quota_is_shared_between_strong_and_faint_parts():
    texture = cv2.GaussianBlur(np.random.default_rng(0).normal(size=(300, 400)), (0, 0), 1.5)
    pixels = (128 + texture * np.where(np.arange(400) < 200, 250, 80)).clip(0, 255).astype(np.uint8)
    x = features_of(pixels, effort=replace(EFFORTS["medium"], max_features=400)).keypoints[:, 0]
    assert (len(x), np.mean(x > 200)) == (400, pytest.approx(0.5, abs=0.1))
