"""A scene is told from its depth-reversed twin, or refused."""

from dataclasses import replace

import pytest

from gasfm_cli import ReconstructionError, reconstruct
from tests.scenes import PINHOLE, arc, cloud, observe
from tests.sfm.inputs import assert_right


def from_afar(radius, seed, noise_px):
    lens, poses = replace(PINHOLE, params=(100 * radius, 100 * radius, 600.0, 450.0)), arc(10, 40, radius)
    return observe(poses, cloud(seed=seed), lens, noise_px), poses


@pytest.mark.parametrize(("radius", "seed", "noise_px"), [(1e3, 6, 0.5), (1500, 3, 0.1), (3e3, 0, 0.5), (2e4, 0, 0.5)])
def test_scene_without_perspective_is_refused(tmp_path, radius, seed, noise_px):
    with pytest.raises(ReconstructionError, match="depth reversed"):
        reconstruct(from_afar(radius, seed, noise_px)[0], tmp_path)


@pytest.mark.parametrize("seed", range(4))
def test_little_perspective_tells_a_scene_from_its_twin(tmp_path, seed):
    tracks, poses = from_afar(300.0, seed, 0.5)
    reconstruct(tracks, tmp_path)
    assert_right(tmp_path, tracks, poses)
