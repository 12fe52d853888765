import numpy as np
import pytest

from gasfm_cli.geometry.triangulation import reprojection_errors_px
from gasfm_cli.geometry.unprojection import unproject
from gasfm_cli.training.augmentation import inject_outliers, random_rotations, rotate_views
from tests.scenes import arc, cloud, observe


def test_augmentation_leaves_the_true_scene_at_zero_error():
    poses, points = arc(8), cloud()
    rays, turns = unproject(observe(poses, points, noise_px=0)), random_rotations(np.random.default_rng(0), 8, 15, 20)
    assert 5 < np.degrees(np.arccos(turns[:, 2, 2])).max() <= 20
    errors = reprojection_errors_px(
        rotate_views(rays, turns), turns @ poses.cam_from_world, np.column_stack([points, np.ones(len(points))])
    )
    assert errors.max() < 1e-8


@pytest.mark.parametrize("rate", [0.1, 0.3, 1.0])
def test_outlier_injection_keeps_its_rate_and_bounds(scene, rate):
    rays = scene.rays
    true = (inject_outliers(np.random.default_rng(0), rays, rate).rays == rays.rays).all(axis=1)
    assert (~true).sum() == round(rate * rays.num_obs) or rate == 1
    assert np.bincount(rays.track[true], minlength=rays.num_tracks).min() >= 2
    assert rays.per_view(true).min() >= 8
