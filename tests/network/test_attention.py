import numpy as np
import pytest

from tests.network.networks import CONFIGS, network_for, predict


@pytest.mark.parametrize("config", CONFIGS[:3])
def test_fused_attention_equals_gatv2conv(scene, config):
    weak = scene.rays.select(
        (scene.rays.view != 0) | (np.cumsum(scene.rays.view == 0) < 5)
    )  # left out of the global update
    reference, fused = network_for(config, fused=False), network_for(config)
    fused.load_state_dict(reference.state_dict())
    assert "GATv2Conv" in repr(reference)
    np.testing.assert_allclose(predict(fused, weak)[0].cameras, predict(reference, weak)[0].cameras, atol=1e-4)
