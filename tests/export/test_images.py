"""Exported images show the scene where their cameras say."""

import cv2
import numpy as np
import pycolmap
import pytest
from PIL import Image

from examples.render import castle, render
from gasfm_cli import export_model
from tests.export.projects import LENSES, POSES, project


def largest_shift_px(first, second):
    """Between two pictures of the same thing, by optical flow at their corners."""
    first, second = (cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY) for pixels in (first, second))
    corners = cv2.goodFeaturesToTrack(first, 100, 0.05, 5)
    return np.quantile(
        np.linalg.norm(cv2.calcOpticalFlowPyrLK(first, second, corners, None)[0] - corners, axis=2), 0.95
    )


@pytest.mark.parametrize(
    ("lens", "suffix", "photo_scale"),
    [*((lens, ".png", 1) for lens in LENSES), ("OPENCV", ".jpg", 1.5), ("OPENCV", ".heic", 1)],
)
def test_images_are_what_an_upright_centred_pinhole_would_have_seen(tmp_path, lens, suffix, photo_scale):
    result = export_model(*project(tmp_path, lens, (1, 6, 3, 8, 1, 6), suffix, photo_scale), tmp_path / "out")
    model = pycolmap.Reconstruction(tmp_path / "out/sparse/0")
    assert (model.num_reg_images(), model.num_points3D()) == (6, 40)
    assert model.compute_mean_reprojection_error() < 1e-3
    for image_id, image in model.images.items():
        camera, picture = image.camera, Image.open(tmp_path / "out/images" / image.name)
        assert (camera.model_name, picture.size, len(picture.getexif())) == (
            "PINHOLE",
            (camera.width, camera.height),
            0,
        )
        assert camera.params[2:].tolist() == [camera.width / 2, camera.height / 2]
        expected = render(castle(), camera, POSES.rotations[image_id - 1], POSES.centres[image_id - 1])
        assert largest_shift_px(expected, np.array(picture)) < 0.2
        assert -image.projection_center()[1] == pytest.approx(POSES.centres[image_id - 1, 2], abs=0.15)  # y is down
    assert any("too wide for a pinhole" in note and "120°" in note for note in result.notes) == ("FISHEYE" in lens)
