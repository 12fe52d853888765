"""The optional heads for raw data."""

import numpy as np
import pytest
import torch
from scipy.stats import mannwhitneyu

from gasfm_cli.geometry.unprojection import unproject
from gasfm_cli.network.inference import TorchPredictor
from gasfm_cli.network.torch_free import TorchFreePredictor
from gasfm_cli.network.weights import load_weights
from gasfm_cli.network.weights_header import read_config, shipped_weights
from gasfm_cli.sfm.initialize.windows.plan import some_windows
from gasfm_cli.strategies.predictors import shipped_predictor
from tests.scenes import generated
from tests.sfm.inputs import corrupted

CPU = torch.device("cpu")


@pytest.mark.parametrize("kind", ["orbit", "facade", "drone"])
def test_shipped_weights_find_outliers(kind):
    tracks, moved = corrupted(generated(kind, seed=11).tracks, 0.3, seed=1)
    windows = some_windows(unproject(tracks), 6)
    scores = np.concatenate([p.outlier_scores for p in shipped_predictor().predict([w.core for w in windows])])
    moved = np.concatenate([moved[w.obs[: w.core.num_obs]] for w in windows])
    assert mannwhitneyu(scores[moved], scores[~moved]).statistic / moved.sum() / (~moved).sum() > 0.9


def test_torch_free_heads_equal_those_of_torch():
    cores = [window.core for window in some_windows(unproject(corrupted(generated().tracks, 0.2, 0)[0]), 3)]
    theirs = TorchPredictor(load_weights(shipped_weights(), fused=False), CPU).predict(cores)
    for a, b in zip(shipped_predictor().predict(cores), theirs, strict=True):
        np.testing.assert_allclose(a.outlier_scores, b.outlier_scores, atol=1e-3)
        np.testing.assert_allclose(a.log_focal, b.log_focal, atol=1e-3)
        assert a.twin_chance == pytest.approx(b.twin_chance, abs=1e-3)


def test_weights_without_heads_suspect_nothing_and_are_never_sure(headless):
    cores = [some_windows(generated().rays, 1)[0].core]
    (plain,), (full,) = (TorchFreePredictor(p, read_config(p)).predict(cores) for p in (headless, shipped_weights()))
    assert not plain.outlier_scores.any()
    assert not plain.log_focal.any()
    assert plain.twin_chance == 1
    np.testing.assert_array_equal(plain.solution.cameras, full.solution.cameras)
