import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

from gasfm_cli import InputError
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.io.base.assemble import assemble_matrix
from gasfm_cli.network.authors import our_name
from gasfm_cli.network.batch import make_batch
from gasfm_cli.network.config import COMPACT, NetworkConfig
from gasfm_cli.network.device import pick_device
from gasfm_cli.network.features import features_of
from gasfm_cli.network.inference import TorchPredictor
from gasfm_cli.network.torch_free import TorchFreePredictor
from gasfm_cli.network.weights import build_network, load_weights, save_weights
from gasfm_cli.network.weights_header import read_config, read_metadata, shipped_weights
from gasfm_cli.sfm.initialize.windows.plan import some_windows
from gasfm_cli.training.config import PRESETS

CPU = torch.device("cpu")
SMALL = NetworkConfig(num_layers=2, obs_width=8, view_width=20, point_width=12, global_width=40)
CONFIGS = [
    SMALL,
    replace(SMALL, projective=True),
    replace(COMPACT, num_layers=2),
    replace(SMALL, architecture="dpesfm"),
    replace(PRESETS["shipped-raw"].network, num_layers=2),
]


def network_for(config, fused=True):
    torch.manual_seed(0)
    return build_network(config, fused).eval()


def predict(network, *scenes):
    return [predicted.solution for predicted in TorchPredictor(network, CPU).predict(scenes)]


@pytest.mark.parametrize(("projective", "count"), [(False, 145_165_560), (True, 145_170_685)])
def test_published_size_has_the_published_parameter_count(projective, count):
    with torch.device("meta"):
        network = build_network(NetworkConfig(projective=projective), fused=False)
    assert sum(parameter.numel() for parameter in network.parameters()) == count


@pytest.mark.parametrize("config", CONFIGS)
def test_network_is_equivariant_to_the_order_of_views_and_points(scene, config):
    rays, rng, network = scene.rays, np.random.default_rng(0), network_for(config)
    new_view, new_track = rng.permutation(rays.num_views), rng.permutation(rays.num_tracks)
    order = np.lexsort((new_view[rays.view], new_track[rays.track]))
    shuffled = Rays(
        new_view[rays.view][order], new_track[rays.track][order], rays.rays[order], rays.focal_px, rays.num_tracks
    )
    (before,), (after,) = predict(network, rays), predict(network, shuffled)
    assert before.cameras.std(axis=0).max() > 1e-4
    np.testing.assert_allclose(after.cameras[new_view], before.cameras, atol=2e-5, rtol=1e-4)
    np.testing.assert_allclose(after.points[new_track], before.points, atol=2e-5, rtol=1e-4)


@pytest.mark.parametrize("config", CONFIGS)
def test_scenes_in_one_batch_do_not_affect_each_other(scene, config):
    first, second = (window.core for window in some_windows(scene.rays, 2))
    network = network_for(config)
    np.testing.assert_allclose(
        predict(network, first, second)[1].cameras, predict(network, second)[0].cameras, atol=1e-4
    )


@pytest.mark.parametrize("config", CONFIGS[:3])
def test_fused_attention_equals_gatv2conv(scene, config):
    weak = scene.rays.select(
        (scene.rays.view != 0) | (np.cumsum(scene.rays.view == 0) < 5)
    )  # left out of the global update
    reference, fused = network_for(config, fused=False), network_for(config)
    fused.load_state_dict(reference.state_dict())
    assert "GATv2Conv" in repr(reference)
    np.testing.assert_allclose(predict(fused, weak)[0].cameras, predict(reference, weak)[0].cameras, atol=1e-4)


def test_torch_free_inference_equals_gatv2conv(scene):
    windows, path = [scene.rays, *(window.core for window in some_windows(scene.rays, 3))], shipped_weights()
    ours, theirs = (
        [predicted.solution for predicted in TorchFreePredictor(path, read_config(path)).predict(windows)],
        predict(load_weights(path, fused=False), *windows),
    )
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(a.cameras, b.cameras, atol=1e-4)
        np.testing.assert_allclose(a.points, b.points, atol=1e-3)


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("kind", ["euclidean", "projective"])
def test_authors_checkpoints_reproduce_their_outputs(shared, kind, fused):
    expected = np.load(shared / f"checkpoints/{kind}-small-io.npz")
    tracks = assemble_matrix(Path("M"), expected["M"])
    normalized = np.einsum(
        "kab,kb->ka", expected["Ns"][tracks.view], np.column_stack([tracks.xy, np.ones(tracks.num_obs)])
    )
    rays = Rays(tracks.view, tracks.track, normalized, np.ones(tracks.num_views), tracks.num_tracks)
    network = load_weights(shared / f"checkpoints/{kind}-small.pt", fused)
    with torch.no_grad():
        cameras, points = network(make_batch([features_of(rays, network.config)], CPU))[:2]
    np.testing.assert_allclose(cameras, expected["cameras"], atol=1e-3)
    np.testing.assert_allclose(points, expected["points"], atol=1e-3)


@pytest.mark.parametrize("kind", ["euclidean", "projective"])
def test_published_size_has_the_authors_shapes(shared, kind):
    lines = (shared / f"checkpoints/{kind}-full-shapes.tsv").read_text().splitlines()
    with torch.device("meta"):
        ours = build_network(NetworkConfig(projective=kind == "projective")).state_dict()
    assert {our_name(name): shape for name, shape in map(str.split, lines)} == {
        name: "x".join(map(str, tensor.shape)) for name, tensor in ours.items()
    }


def test_checkpoint_saved_from_a_gpu_loads(shared, tmp_path, monkeypatch):
    tensors = torch.load(shared / "checkpoints/euclidean-small.pt")
    with monkeypatch.context() as patch:
        patch.setattr(torch.serialization, "location_tag", lambda _: "cuda:0")
        torch.save(tensors, tmp_path / "gpu.pt")
    assert b"cuda:0" in (tmp_path / "gpu.pt").read_bytes()
    assert load_weights(tmp_path / "gpu.pt").config.num_layers == 3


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
        "newer": safetensors.torch.save(tensors, metadata | {"version": "3"}),
        "nan": safetensors.torch.save(tensors | {"embed.bias": tensors["embed.bias"] * np.nan}, metadata),
        "huge": safetensors.torch.save(tensors, metadata | {"config": '{"view_width": 10000000}'}),
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    for name in (*files, "code.pt", "other.pt", "missing"):
        with pytest.raises(InputError, match=name):
            load_weights(tmp_path / name)
    assert not marker.exists()


@pytest.mark.parametrize(("cuda", "mps", "picked"), [(True, True, "cuda"), (False, True, "mps"), (False, False, "cpu")])
def test_auto_picks_cuda_then_mps_then_cpu(monkeypatch, cuda, mps, picked):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)
    assert pick_device("auto").type == picked
    if not cuda:
        with pytest.raises(InputError, match="not available"):
            pick_device("cuda")
