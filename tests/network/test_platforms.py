"""What GPUs, Macs and Windows need, as far as a Linux CPU can show it: by dtype, with fake tensors, and on paths."""

import gc
import sqlite3
import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from gasfm_cli import InputError
from gasfm_cli.io.colmap.sqlite_uri import sqlite_uri
from gasfm_cli.network.config import COMPACT, NetworkConfig
from gasfm_cli.network.graph import Edges
from gasfm_cli.network.torch_free import TorchFreePredictor
from gasfm_cli.network.weights import build_network, load_weights, save_weights
from gasfm_cli.sfm.options import Options
from gasfm_cli.strategies.predictors import load_predictor
from gasfm_cli.training import loop
from gasfm_cli.training.config import TrainConfig
from gasfm_cli.training.distributed import pick_team_device
from gasfm_cli.training.objective import Objective
from gasfm_cli.training.samples import TrainingScene, cut_sample

CPU = torch.device("cpu")
SMALL = NetworkConfig(num_layers=2, obs_width=8, view_width=20, point_width=12, global_width=40)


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


def test_thousands_of_bfloat16_edges_are_counted_exactly():
    edges, ones = Edges(torch.zeros(5001, dtype=torch.int64), 1), torch.ones(5001, 1, dtype=torch.bfloat16)
    assert (edges.sum(ones).item(), edges.mean(ones).item()) == (5001, 1)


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
    assert pick_team_device("auto").type == "mps"
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert pick_team_device("auto") == CPU
    with pytest.raises(InputError, match="without torchrun"):
        pick_team_device("mps")


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux's list of mapped files")
def test_loaded_weights_leave_their_file_unmapped(tmp_path):
    save_weights(build_network(SMALL), tmp_path / "last.safetensors")
    gc.disable()  # the mapping must not wait for a collection either
    try:
        network = load_weights(tmp_path / "last.safetensors")
        assert str(tmp_path) not in Path("/proc/self/maps").read_text()
    finally:
        gc.enable()
    assert network.config == SMALL


@pytest.mark.parametrize(
    ("path", "uri"),
    [
        (r"C:\my data\a#1.db", "file:///C:/my%20data/a%231.db"),
        (r"\\nas\share\a.db", "file:////nas/share/a.db"),
        (r"\\?\C:\a.db", "file:///C:/a.db"),
        (r"\\?\UNC\nas\share\a.db", "file:////nas/share/a.db"),
    ],
)
def test_windows_paths_give_uris_with_no_host(path, uri):
    assert sqlite_uri(PureWindowsPath(path)) == uri


@pytest.mark.skipif(sys.platform == "win32", reason="there, two slashes do name a server")
def test_sqlite_opens_the_uri_of_an_odd_name_and_of_a_unc_path(tmp_path):
    path = tmp_path / "é 100%?#.db"
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 7")
    for form in (path, PureWindowsPath(f"/{path}")):
        with closing(sqlite3.connect(f"{sqlite_uri(form)}?immutable=1", uri=True)) as database:
            assert database.execute("PRAGMA user_version").fetchone() == (7,)
