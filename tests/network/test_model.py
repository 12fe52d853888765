import numpy as np
import pytest
import torch

from gasfm_cli.geometry.rays import Rays
from gasfm_cli.network.config import NetworkConfig
from gasfm_cli.network.weights import build_network
from gasfm_cli.sfm.initialize.windows.plan import some_windows
from tests.network.networks import CONFIGS, network_for, predict


@pytest.mark.parametrize(("projective", "count"), [(False, 145_165_560), (True, 145_170_685)])
def test_published_size_has_the_published_parameter_count(projective, count):
    with torch.device("meta"):
        network = build_network(NetworkConfig(projective=projective), fused=False)
    assert sum(parameter.numel() for parameter in network.parameters()) == count


@pytest.mark.parametrize("config", CONFIGS)
def test_network_is_equivariant_to_the_order_of_views_and_points(scene, config):
    rays, rng, network = scene.rays, np.random.default_rng(0), network_for(config)
    new_view, new_track = rng.permutation(rays.num_views), rng.permutation(rays.num_tracks)
    order = np.lexsort((new_view[rays.view], new_track[rays.track]))
    shuffled = Rays(
        new_view[rays.view][order], new_track[rays.track][order], rays.rays[order], rays.focal_px, rays.num_tracks
    )
    (before,), (after,) = predict(network, rays), predict(network, shuffled)
    assert before.cameras.std(axis=0).max() > 1e-4
    np.testing.assert_allclose(after.cameras[new_view], before.cameras, atol=2e-5, rtol=1e-4)
    np.testing.assert_allclose(after.points[new_track], before.points, atol=2e-5, rtol=1e-4)


@pytest.mark.parametrize("config", CONFIGS)
def test_scenes_in_one_batch_do_not_affect_each_other(scene, config):
    first, second = (window.core for window in some_windows(scene.rays, 2))
    network = network_for(config)
    np.testing.assert_allclose(
        predict(network, first, second)[1].cameras, predict(network, second)[0].cameras, atol=1e-4
    )
