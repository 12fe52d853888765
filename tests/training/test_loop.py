import os
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import safetensors.torch
import torch

from gasfm_cli import GasfmError, InputError, train
from gasfm_cli.network.weights import build_network, load_weights
from gasfm_cli.training.config import PRESETS
from gasfm_cli.training.job import TrainJob, run_job
from gasfm_cli.training.objective import Objective
from gasfm_cli.training.samples import TrainingScene, cut_sample
from gasfm_cli.training.state import read_state
from tests.network.networks import CPU


def weights_in(run):
    return torch.cat(
        [parameter.detach().flatten() for parameter in load_weights(run / "last.safetensors").parameters()]
    )


@pytest.mark.parametrize(
    "extra", ["outlier_rate = 0.1", 'loss = "supervised"\nsampling = "windows"\noptimizer = "adam"']
)
def test_interrupted_run_ends_with_the_weights_of_an_unbroken_one(data, tiny, tmp_path, extra):
    job = TrainJob(tmp_path / "broken", data, config=tiny(extra), steps=8)
    run_job(replace(job, out=tmp_path / "whole"))
    with pytest.raises(KeyboardInterrupt):
        run_job(job, lambda state, _: state.step == 3 and os.kill(os.getpid(), signal.SIGINT))
    assert read_state(job.out / "last.safetensors").step == 4
    with pytest.raises(InputError, match="--resume"):
        run_job(job)
    with pytest.raises(InputError, match="other scenes"):
        run_job(replace(job, resume=True, data=data / "scene1"))
    with pytest.raises(InputError, match="other settings"):
        run_job(replace(job, resume=True, seed=9))
    assert run_job(replace(job, resume=True)).steps == 8
    assert torch.equal(weights_in(job.out), weights_in(tmp_path / "whole"))


def test_two_processes_match_one_with_the_same_batch(data, tiny, tmp_path):
    config = tiny("batch_size = 4\nlearning_rate = 1e-4")
    train(data, tmp_path / "one", config=config, steps=4)
    launch = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--rdzv-backend=c10d",
        "--rdzv-endpoint=127.0.0.1:0",
    ]
    command = [
        "--local-addr=127.0.0.1",
        "-m",
        "gasfm_cli",
        "train",
        "--data",
        data,
        "--out",
        tmp_path / "two",
        "--config",
        config,
        "--steps",
        "4",
    ]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    subprocess.run([*launch, *command], check=True, timeout=240, env=os.environ | loopback)
    torch.manual_seed(0)
    start = torch.cat(
        [
            p.detach().flatten()
            for p in build_network(read_state(tmp_path / "one/last.safetensors").config.network).parameters()
        ]
    )
    one, two = weights_in(tmp_path / "one"), weights_in(tmp_path / "two")
    assert (one - two).norm() < 0.02 * (one - start).norm()


def test_loss_that_is_not_finite_never_reaches_the_weights(data, tiny, tmp_path, monkeypatch):
    forward, factors = Objective.forward, iter([1, np.nan, 1, np.inf] + [np.nan] * 99)
    monkeypatch.setattr(Objective, "forward", lambda *arguments: forward(*arguments) * next(factors))
    assert train(data, tmp_path / "run", config=tiny("checkpoint_every = 1"), steps=4).skipped_steps == 2
    before = weights_in(tmp_path / "run")
    with pytest.raises(GasfmError, match="not finite"):
        train(data, tmp_path / "run", steps=90, resume=True)
    assert torch.equal(weights_in(tmp_path / "run"), before)
    assert all(
        tensor.isfinite().all() for tensor in safetensors.torch.load_file(tmp_path / "run/last.safetensors").values()
    )


def test_published_size_takes_a_step_on_the_cpu(scene):
    config = replace(PRESETS["paper"], max_tracks=50, normalize_gradients=False)  # only true gradients must descend
    objective = Objective(build_network(config.network), config, CPU)
    batch = objective.pack([cut_sample(np.random.default_rng(0), TrainingScene("", scene.rays), config)])
    optimizer, before = torch.optim.Adam(objective.parameters(), 1e-7, fused=True), objective(*batch)
    before.backward()
    optimizer.step()
    assert objective(*batch) < before
