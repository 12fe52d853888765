from pathlib import Path

import numpy as np
import pytest
import torch

from gasfm_cli.geometry.rays import Rays
from gasfm_cli.io.base.assemble import assemble_matrix
from gasfm_cli.network.authors import our_name
from gasfm_cli.network.batch import make_batch
from gasfm_cli.network.config import NetworkConfig
from gasfm_cli.network.features import features_of
from gasfm_cli.network.weights import build_network, load_weights
from tests.network.networks import CPU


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
