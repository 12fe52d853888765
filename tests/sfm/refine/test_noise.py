import numpy as np
import pytest

from gasfm_cli.geometry.unprojection import unproject
from gasfm_cli.sfm.refine.noise import leverage_weights, measure_noise, track_weights
from tests.optim.problems import at_the_truth
from tests.scenes import PINHOLE, arc, cloud, observe


@pytest.mark.parametrize(("degrees", "low", "high"), [(3, 1.0, 2.2), (1e6, 4.0, 12.0)])
def test_loss_is_scaled_to_the_noise_and_its_tails(degrees, low, high):
    rays, rng = at_the_truth(PINHOLE, 12, 400)[1], np.random.default_rng(0)
    errors = np.hypot(*rng.normal(0, 0.7, (2, rays.num_obs))) / (rng.chisquare(degrees, rays.num_obs) / degrees) ** 0.5
    noise = measure_noise(rays, errors)
    assert noise.sigma_px == pytest.approx(0.8, abs=0.1)
    assert low < noise.scale_px / noise.sigma_px < high


def test_two_view_tracks_count_only_where_a_view_needs_them():
    visible = np.ones((4, 700), bool)
    visible[3, :600], visible[2:, 600:650], visible[:2, 650:] = False, False, False
    tracks = observe(arc(4, 20), cloud(700, size=(1, 1, 1)), visible=visible)
    weights = track_weights(unproject(tracks))
    assert (weights[:600] == 1).all()
    assert (weights[600:650] < 0.1).all()
    assert (weights[650:] == 1).all()


@pytest.mark.parametrize("scale", [1e-3, 1, 1e4])
def test_only_two_view_tracks_far_nearer_than_the_rest_lose_weight(scale):
    poses = arc(3, degrees=1)
    near = poses.centres.mean(axis=0) + 0.4 * poses.rotations[1, 2]
    points = np.vstack([cloud(200, size=1), near, near])
    visible = np.ones((3, 202), bool)
    visible[2, 100:201] = False
    weights = leverage_weights(
        unproject(observe(poses, points, visible=visible)), scale * poses.centres, scale * points
    )
    assert weights[200] == pytest.approx((3 * 0.4 / 5) ** 2, rel=0.4)
    assert (np.delete(weights, 200) == 1).all()
