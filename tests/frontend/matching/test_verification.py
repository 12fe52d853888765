"""Two-view verification."""

import cv2
import numpy as np
import pycolmap

from tests.frontend.steps import features_of, matched
from tests.photos import CAMERA, POSES, shots


def test_inliers_obey_the_true_geometry_and_the_stored_one():
    first, second = features_of(shots()[0]), features_of(shots()[1])
    result = matched(first, second)
    xy1, xy2 = first.keypoints[result.inliers[:, 0], :2], second.keypoints[result.inliers[:, 1], :2]
    poses = [pycolmap.Rigid3d(matrix) for matrix in POSES.cam_from_world[:2]]
    essential = pycolmap.essential_matrix_from_pose(poses[1] * poses[0].inverse())
    rays = [CAMERA.cam_from_img(xy.astype(float)) for xy in (xy1, xy2)]
    assert len(xy1) > 150
    assert np.quantile(pycolmap.compute_squared_sampson_error(*rays, essential), 0.95) ** 0.5 * 380 < 1.5
    assert max(pycolmap.compute_squared_sampson_error(xy1, xy2, result.fundamental)) < 2.01**2


def test_a_date_stamp_does_not_join_unrelated_photos():
    rng = np.random.default_rng(0)
    pictures = [cv2.resize(rng.integers(0, 256, (60, 80), np.uint8), (400, 300)) for _ in range(2)]
    for pixels in pictures:
        pixels[220:, 200:] = shots()[0][150:230, 100:300, 1]
    result = matched(*map(features_of, pictures))
    assert (len(result.matches) > 40, len(result.inliers)) == (True, 0)
