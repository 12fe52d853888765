"""SIFT features."""

from dataclasses import replace

import cv2
import numpy as np
import pycolmap
import pytest

from gasfm_cli.frontend.features.extractor import Features
from gasfm_cli.frontend.features.sift import SiftExtractor
from gasfm_cli.frontend.settings import EFFORTS
from tests.frontend.steps import features_of, matched
from tests.photos import save, shots


def noise(shape, sigma):
    texture = cv2.GaussianBlur(np.random.default_rng(0).normal(size=shape), (0, 0), sigma)
    return (128 + 120 * sigma * texture).clip(0, 255).astype(np.uint8)


def test_descriptors_match_those_of_colmaps_extractor(tmp_path):
    save(shots()[1], tmp_path / "photos/a.png")
    pycolmap.extract_features(tmp_path / "colmap.db", tmp_path / "photos")
    with pycolmap.Database.open(tmp_path / "colmap.db") as database:
        theirs = Features(database.read_keypoints(1), np.array(database.read_descriptors(1).data), 1.0)
    assert len(matched(features_of(shots()[0]), theirs).inliers) > 100

    ours = features_of(shots()[1])
    inliers = matched(ours, theirs).inliers
    own, other = ours.keypoints[inliers[:, 0]], theirs.keypoints[inliers[:, 1]]
    first_axis = other[:, 2] + 1j * other[:, 4]  # of COLMAP's affine shape
    assert np.abs(np.median(own[:, :2] - other[:, :2], axis=0)).max() < 0.05
    assert np.median(np.abs(own[:, 2] * np.exp(1j * own[:, 3]) / first_axis - 1)) < 0.15


def test_quota_is_shared_between_strong_and_faint_parts():
    texture = cv2.GaussianBlur(np.random.default_rng(0).normal(size=(300, 400)), (0, 0), 1.5)
    pixels = (128 + texture * np.where(np.arange(400) < 200, 250, 80)).clip(0, 255).astype(np.uint8)
    x = features_of(pixels, effort=replace(EFFORTS["medium"], max_features=400)).keypoints[:, 0]
    assert (len(x), np.mean(x > 200)) == (400, pytest.approx(0.5, abs=0.1))


def test_features_follow_a_turn_and_a_change_of_size():
    grey = noise((300, 300), sigma=2.5)
    warp = cv2.getRotationMatrix2D((149.5, 149.5), angle=-35, scale=1.4)
    first, second = features_of(grey), features_of(cv2.warpAffine(grey, warp, (300, 300), flags=cv2.INTER_CUBIC))
    inliers = matched(first, second).inliers
    before, after = first.keypoints[inliers[:, 0]], second.keypoints[inliers[:, 1]]
    expected = (before[:, :2] - 150) @ warp[:, :2].T + 150
    assert len(inliers) > 200
    assert np.median(np.linalg.norm(after[:, :2] - expected, axis=1)) < 0.2
    assert np.median(after[:, 2] / before[:, 2]) == pytest.approx(1.4, rel=0.03)
    assert np.median(np.degrees(after[:, 3] - before[:, 3]) % 360) == pytest.approx(35, abs=1)


@pytest.mark.parametrize("shape", [(1, 2), (5, 5), (16, 16), (16, 900), (900, 7), (200, 200)])
def test_blank_and_tiny_images_give_well_formed_features(shape):
    assert SiftExtractor().extract(np.full(shape, 90, np.uint8), None, 100).descriptors.shape == (0, 128)
    found = SiftExtractor().extract(noise(shape, sigma=1.5), None, 100)
    assert len(found.keypoints) == len(found.descriptors) <= 100
    assert np.all((found.keypoints[:, :2] > 0) & (found.keypoints[:, :2] < shape[::-1]))
