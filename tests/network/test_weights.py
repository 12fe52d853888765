import gc
import pickle
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

from gasfm_cli import InputError
from gasfm_cli.network.weights import build_network, load_weights, save_weights
from gasfm_cli.network.weights_header import read_metadata, shipped_weights
from tests.network.networks import CONFIGS, SMALL, network_for, predict


@pytest.mark.parametrize("config", CONFIGS)
def test_weights_survive_saving(scene, tmp_path, config):
    network = network_for(config)
    save_weights(network, tmp_path / "w.safetensors")
    loaded = load_weights(tmp_path / "w.safetensors")
    assert loaded.config == config
    np.testing.assert_allclose(
        predict(loaded, scene.rays)[0].cameras, predict(network, scene.rays)[0].cameras, atol=1e-6
    )


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_wrong_weights_are_refused_and_never_run(tmp_path):
    good, marker = shipped_weights(), tmp_path / "ran"
    tensors, metadata = safetensors.torch.load_file(good), read_metadata(good)
    torch.save({"x": Payload(marker)}, tmp_path / "code.pt")
    torch.save({"weight": torch.zeros(2)}, tmp_path / "other.pt")
    files = {
        "empty": b"",
        "pickle": pickle.dumps(Payload(marker)),
        "cut": good.read_bytes()[:100_000],
        "foreign": safetensors.torch.save({"a": torch.zeros(1)}),
        "newer": safetensors.torch.save(tensors, metadata | {"version": "4"}),
        "nan": safetensors.torch.save(tensors | {"embed.bias": tensors["embed.bias"] * np.nan}, metadata),
        "huge": safetensors.torch.save(tensors, metadata | {"config": '{"view_width": 10000000}'}),
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    for name in (*files, "code.pt", "other.pt", "missing"):
        with pytest.raises(InputError, match=name):
            load_weights(tmp_path / name)
    assert not marker.exists()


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
