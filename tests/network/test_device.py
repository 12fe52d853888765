"""The choice of device, with the GPUs faked."""

import sys

import pytest
import torch

from gasfm_cli import InputError
from gasfm_cli.network.device import pick_device
from gasfm_cli.network.torch_free import TorchFreePredictor
from gasfm_cli.sfm.options import Options
from gasfm_cli.strategies.predictors import load_predictor
from gasfm_cli.training.distributed import pick_training_device
from tests.network.networks import CPU


@pytest.mark.parametrize(("cuda", "mps", "picked"), [(True, True, "cuda"), (False, True, "mps"), (False, False, "cpu")])
def test_auto_picks_cuda_then_mps_then_cpu(monkeypatch, cuda, mps, picked):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)
    assert pick_device("auto").type == picked
    if not cuda:
        with pytest.raises(InputError, match="not available"):
            pick_device("cuda")


@pytest.fixture
def mac(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)


def test_shipped_weights_stay_on_the_cpu_of_a_mac(mac):
    assert isinstance(load_predictor(Options()), TorchFreePredictor)
    assert load_predictor(Options(fine_tune=5)).device == CPU
    assert load_predictor(Options(projective=True, strategy="paper")).device == CPU


def test_several_processes_never_get_mps(mac, monkeypatch):
    assert pick_training_device("auto").type == "mps"
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert pick_training_device("auto") == CPU
    with pytest.raises(InputError, match="without torchrun"):
        pick_training_device("mps")
