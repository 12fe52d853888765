"""Two-view verification."""

import cv2
import numpy as np
import pycolmap
import pytest

from gasfm_cli.frontend.features.extractor import Features
from gasfm_cli.frontend.matching.verification import MIN_INLIERS, verify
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


def _spread(rng, count):
    return rng.uniform(0, (640, 480), (count, 2))


def _identical(rng, count):
    xy = _spread(rng, count)
    return xy, xy


def _nearly_identical(rng, count):
    xy = _spread(rng, count)
    return xy, xy + rng.normal(0, 0.5, xy.shape)


def _shifted(rng, count):
    xy = _spread(rng, count).round()
    return xy, xy + rng.integers(1, 4, 2)


def _collinear(rng, count):
    along = rng.uniform(0, 400, (count, 1))
    return along * (1, 0.5), along * (0.7, 1) + 20


def _collinear_in_one_photo(rng, count):
    return _spread(rng, count), rng.uniform(0, 400, (count, 1)) * (1, 0) + 20


def _coincident(rng, count):
    return _spread(rng, count), np.resize(_spread(rng, rng.integers(1, 4)), (count, 2))


def _planar(rng, count):
    xy = _spread(rng, count)
    homography = np.eye(3) + rng.normal(0, [[0.1, 0.1, 20], [0.1, 0.1, 20], [1e-4, 1e-4, 0]])
    return xy, cv2.perspectiveTransform(xy[None], homography)[0]


def _rotated(rng, count):
    xy = _spread(rng, count)
    calibration = np.array([[500, 0, 320], [0, 500, 240], [0, 0, 1]])
    homography = calibration @ cv2.Rodrigues(rng.normal(0, 0.05, 3))[0] @ np.linalg.inv(calibration)
    return xy, cv2.perspectiveTransform(xy[None], homography)[0]


def _verified(xy1, xy2, seed):
    keypoints = [np.column_stack([xy, np.ones_like(xy)]).astype(np.float32) for xy in (xy1, xy2)]
    first, second = (Features(own, np.zeros((len(own), 128), np.uint8)) for own in keypoints)
    return verify((1, 2), first, second, np.arange(len(xy1), dtype=np.uint32).repeat(2).reshape(-1, 2), seed)


@pytest.mark.parametrize(
    "make",
    [_identical, _nearly_identical, _shifted, _collinear, _collinear_in_one_photo, _coincident, _planar, _rotated],
)
def test_a_degenerate_pair_is_unverified_or_has_a_finite_geometry(make):
    for seed in range(120):
        rng = np.random.default_rng(seed)
        xy1, xy2 = make(rng, count=rng.choice([1, 4, 8, 15, 16, 20, 40, 100, 300]))
        xy2 = xy2 + rng.normal(0, rng.choice([0, 0, 0.01, 0.3]), xy2.shape)
        is_false = rng.random(len(xy2)) < rng.choice([0, 0, 0.1, 0.5])
        xy2[is_false] = _spread(rng, is_false.sum())
        result = _verified(xy1, xy2, seed)
        matrices = [matrix for matrix in (result.fundamental, result.homography) if matrix is not None]
        assert all(matrix.shape == (3, 3) and np.isfinite(matrix).all() for matrix in matrices)
        assert len(result.inliers) >= MIN_INLIERS if matrices else len(result.inliers) == 0


@pytest.mark.parametrize("make", [_shifted, _planar, _rotated])
def test_an_exact_homography_keeps_all_its_matches(make):
    for seed in range(20):
        result = _verified(*make(np.random.default_rng(seed), count=100), seed)
        assert len(result.inliers) >= 98
        assert result.homography is not None


@pytest.mark.parametrize("make", [_collinear, _collinear_in_one_photo, _coincident])
def test_matches_on_one_line_or_spot_verify_nothing(make):
    for seed in range(20):
        assert len(_verified(*make(np.random.default_rng(seed), count=100), seed).inliers) == 0


def _scene(rng, count, share_on_plane, share_false, motion):
    """Matches of a wall and of things before it, in no order, and which of them are true and which off the wall."""
    xy = _spread(rng, count)
    is_off_plane = rng.random(count) > share_on_plane
    depths = np.where(is_off_plane, rng.uniform(2, 4, count), 6)
    points = np.column_stack([(xy - (320, 240)) / 500, np.ones(count)]) * depths[:, None]
    moved = points @ cv2.Rodrigues(rng.normal(0, 0.1, 3))[0] + motion
    xy2 = 500 * moved[:, :2] / moved[:, 2:] + (320, 240) + rng.normal(0, 0.4, xy.shape)
    is_true = rng.random(count) > share_false * np.linspace(0.5, 1.5, count)  # the surest come first
    xy2[~is_true] = _spread(rng, (~is_true).sum())
    return xy, xy2, is_true, is_true & is_off_plane


@pytest.mark.parametrize("motion", [(1, 0, 0), (0, 1, 0), (0, 0, 1)])
@pytest.mark.parametrize(("count", "share_on_plane", "share_false"), [(100, 0, 0.5), (600, 0, 0.3), (600, 0.95, 0.2)])
def test_true_matches_are_kept_also_those_off_a_dominant_plane(motion, count, share_on_plane, share_false):
    kept_off_plane = []
    for seed in range(30):
        xy1, xy2, is_true, is_off_plane = _scene(
            np.random.default_rng(seed), count, share_on_plane, share_false, motion
        )
        result = _verified(xy1, xy2, seed)
        kept = result.inliers[:, 0]
        assert is_true[kept].mean() > 0.9
        assert np.linalg.matrix_rank(result.fundamental, rtol=1e-12) == 2
        kept_off_plane.append(is_off_plane[kept].sum() / is_off_plane.sum())
    assert np.mean(kept_off_plane) > 0.97


@pytest.mark.parametrize("count", [20, 40, 100, 400])
def test_chance_verifies_nothing(count):
    for seed in range(100):
        rng = np.random.default_rng(seed)
        assert len(_verified(_spread(rng, count), _spread(rng, count), seed).inliers) == 0


def test_only_the_first_match_at_a_spot_counts():
    xy1, xy2, _, _ = _scene(np.random.default_rng(0), count=60, share_on_plane=0, share_false=0, motion=(1, 0, 0))
    result = _verified(np.vstack([xy1, xy1, xy1 + 0.1]), np.vstack([xy2, xy2 + 0.1, xy2]), seed=0)
    assert result.inliers[:, 0].tolist() == list(range(60))
