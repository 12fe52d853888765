from dataclasses import replace

import pytest
import torch

from gasfm_cli import InputError
from gasfm_cli.network.weights import load_weights
from gasfm_cli.training.average import WeightAverage
from gasfm_cli.training.job import TrainJob, run_job


@pytest.fixture
def job(tiny, tmp_path):
    config = tiny("batch_size = 2\nmax_views = 12")
    return TrainJob(tmp_path / "run", preset="shipped-whole-scenes", config=config, steps=3)


def test_recurrent_run_resumes_and_its_averaged_weights_start_another(job, tmp_path):
    run_job(job)
    result = run_job(replace(job, resume=True, steps=6))
    assert (result.steps, result.skipped_steps) == (6, 0)
    averaged = job.out / "averaged.safetensors"
    assert load_weights(averaged).view_head[-1].weight.abs().max() > 0
    assert run_job(replace(job, out=tmp_path / "more", weights=averaged, steps=1)).steps == 1
    with pytest.raises(InputError, match="another preset"):
        run_job(TrainJob(tmp_path / "other", weights=averaged))


def test_recurrent_network_refuses_stored_scenes(job, data):
    with pytest.raises(InputError, match="--generated"):
        run_job(replace(job, data=data))


def test_average_follows_the_weights_over_its_span(tmp_path):
    trained = torch.nn.Linear(1, 1)
    average = WeightAverage(trained, 10, tmp_path / "averaged.safetensors", first_step=0)
    trained.bias.data += 1
    average.update(step=1000)
    assert (trained.bias - average.network.bias).item() == pytest.approx(0.9, abs=1e-5)
