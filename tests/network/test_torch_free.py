import numpy as np

from gasfm_cli.network.torch_free import TorchFreePredictor
from gasfm_cli.network.weights import load_weights
from gasfm_cli.network.weights_header import read_config, shipped_weights
from gasfm_cli.sfm.initialize.windows.plan import some_windows
from tests.network.networks import predict


def test_torch_free_inference_equals_gatv2conv(scene):
    windows, path = [scene.rays, *(window.core for window in some_windows(scene.rays, 3))], shipped_weights()
    ours, theirs = (
        [predicted.solution for predicted in TorchFreePredictor(path, read_config(path)).predict(windows)],
        predict(load_weights(path, fused=False), *windows),
    )
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(a.cameras, b.cameras, atol=1e-4)
        np.testing.assert_allclose(a.points, b.points, atol=1e-3)
