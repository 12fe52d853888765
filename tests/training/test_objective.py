"""What a training step needs of GPUs, as far as a CPU can show it: by dtype, and with fake tensors."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from gasfm_cli.network.config import COMPACT
from gasfm_cli.network.weights import build_network
from gasfm_cli.training import loop
from gasfm_cli.training.config import TrainConfig
from gasfm_cli.training.objective import Objective
from gasfm_cli.training.samples import TrainingScene, cut_sample
from tests.network.networks import CPU, SMALL


class Operations(TorchDispatchMode):
    """Records the name of each operation, forward and backward, with the dtype of its result."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        self.seen.add((operation.overloadpacket.__name__.rstrip("_"), getattr(result, "dtype", None)))
        return result


def operations_of_a_step(scene, config):
    objective = Objective(build_network(config.network), config, CPU)
    sample = cut_sample(np.random.default_rng(0), TrainingScene("", scene.rays, scene.poses, scene.points), config)
    with Operations() as operations:
        objective(*objective.pack([sample])).backward()
    return operations.seen


@pytest.mark.parametrize("network", [SMALL, replace(COMPACT, num_layers=2), replace(SMALL, architecture="dpesfm")])
def test_mixed_precision_sums_over_edges_in_float32_both_ways(scene, network):
    seen = operations_of_a_step(scene, TrainConfig(network, precision="bfloat16", max_tracks=50))
    assert ("addmm", torch.bfloat16) in seen
    sums = {(name, dtype) for name, dtype in seen if name in ("scatter_add", "index_add", "index_put")}
    assert sums == {("scatter_add", torch.float32), ("index_add", torch.float32)}


@pytest.mark.parametrize("loss", ["reprojection", "supervised"])
def test_a_step_needs_no_float64_which_mps_lacks(scene, loss):
    seen = operations_of_a_step(scene, TrainConfig(replace(COMPACT, num_layers=2), loss=loss, max_tracks=50))
    assert torch.float64 not in {dtype for _, dtype in seen}


@pytest.mark.parametrize("device", ["mps", "cuda"])
def test_gradients_are_clipped_on_other_devices(device):
    with FakeTensorMode():
        weight = torch.empty(4, 4, device=device)
        weight.grad = torch.empty(4, 4, device=device)
        assert loop.clip_gradients([weight], 1.0).device.type == device
