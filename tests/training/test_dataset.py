import numpy as np
import pytest

from gasfm_cli.geometry.normalization import normalize_views, pixel_rays
from gasfm_cli.network.config import NetworkConfig
from gasfm_cli.training.config import TrainConfig
from gasfm_cli.training.dataset import Dataset
from gasfm_cli.training.samples import cut_sample
from tests.scenes import as_matrix, generated


def test_unreadable_scene_is_named_before_training(cli, tmp_path):
    assert cli("generate", "--out", tmp_path / "data", "--scenes", 2)[0] == 0
    (tmp_path / "data/zz.npz").write_bytes(b"")
    status, printed = cli("train", "--data", tmp_path / "data", "--out", tmp_path / "run")
    assert (status, "zz.npz" in printed, (tmp_path / "run").exists()) == (2, True, False)


@pytest.mark.parametrize("has_ns", [False, True])
def test_projective_samples_keep_the_normalisation_of_the_whole_scene(tmp_path, has_ns):
    tracks = generated(num_views=12).tracks
    own = normalize_views(pixel_rays(tracks))[1]
    maps = np.diag([3.0, 3, 2]) @ own if has_ns else own
    np.savez(tmp_path / "a.npz", M=as_matrix(tracks), **{"Ns": maps} if has_ns else {})
    config = TrainConfig(NetworkConfig(projective=True), min_views=3, max_views=3)
    (scene,), _ = Dataset.read(tmp_path).split(config)
    moved = np.einsum("kab,kb->ka", maps[tracks.view], np.column_stack([tracks.xy, np.ones(tracks.num_obs)]))
    values = cut_sample(np.random.default_rng(0), scene, config).features.values
    gaps = np.abs(values[:, None] - moved[:, :2] / moved[:, 2:]).max(axis=2).min(axis=1)
    assert (gaps.max() < 1e-9, scene.has_other_normalization) == (True, has_ns)
