import numpy as np

from gasfm_cli.training.config import TrainConfig
from gasfm_cli.training.samples import TrainingScene, cut_sample
from tests.scenes import generated


def test_samples_are_runs_of_10_to_20_views_and_the_loss_sees_no_outliers():
    scene, rng = TrainingScene("", generated(num_views=30).rays), np.random.default_rng(0)
    for sample in (cut_sample(rng, scene, TrainConfig(outlier_rate=0.1)) for _ in range(20)):
        assert 10 <= sample.clean.num_views <= 20
        assert np.bincount(sample.clean.track).min() >= 2
        assert (sample.features.rays.rays != sample.clean.rays).any(axis=1).sum() == round(0.1 * sample.clean.num_obs)
