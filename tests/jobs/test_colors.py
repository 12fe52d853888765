"""Colouring points from photos."""

import shutil

import cv2
import numpy as np
import pycolmap

from gasfm_cli import reconstruct
from tests.photos import NAMES, found, save, shots


def test_photos_that_are_missing_are_a_finding(solved, tmp_path):
    folder, _ = solved
    photos = shutil.copytree(folder / "photos", tmp_path / "photos")
    (photos / "3.jpg").unlink()
    report = reconstruct(folder / "model/database.db", tmp_path / "out", images=photos)
    (finding,) = found(report, "photos-missing-for-colours")
    assert finding.views == [4]


def test_deep_and_turned_photos_give_the_colours_of_plain_ones_or_none(solved, tmp_path):
    folder, _ = solved
    photos = tmp_path / "photos"
    save(shots()[0], photos / NAMES[0], orientation=6)  # the model saw it upright
    save(np.rot90(shots()[1]), photos / NAMES[1])
    for name, pixels in zip(NAMES[2:], shots()[2:], strict=True):
        (photos / name).write_bytes(cv2.imencode(".png", pixels[..., ::-1] * np.uint16(16))[1].tobytes())
    report = reconstruct(folder / "model/database.db", tmp_path / "out", images=photos)
    assert [finding.views for finding in found(report, "photos-missing-for-colours")] == [[2]]
    model = pycolmap.Reconstruction(tmp_path / "out")
    for index in (0, 5):
        seen = model.find_image_with_name(NAMES[index]).get_observation_points2D()
        x, y = np.array([point.xy for point in seen]).astype(int).T
        colors = np.array([model.point3D(point.point3D_id).color for point in seen], int)
        assert np.median(np.abs(colors - shots()[index][y, x])) < 6
