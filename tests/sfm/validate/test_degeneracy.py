"""Models that the tracks do not determine are refused with their cause."""

from dataclasses import replace

import numpy as np
import pytest

from gasfm_cli import ReconstructionError, reconstruct
from gasfm_cli.geometry import rotations as so3
from gasfm_cli.io.arrays.npz import write_npz
from gasfm_cli.scene import Poses
from tests.scenes import PINHOLE, cloud, observe


@pytest.mark.parametrize("flags", [(), ("--strategy", "paper"), ("--refine-intrinsics",), ("--projective",)])
def test_pure_noise_exits_1(cli, scene, tmp_path, flags):
    write_npz(
        tmp_path / "noise.npz",
        replace(scene.tracks, xy=np.random.default_rng(0).uniform(0, 800, scene.tracks.xy.shape)),
    )
    status, printed = cli("reconstruct", tmp_path / "noise.npz", "--out", tmp_path / "out", *flags)
    assert status == 1
    assert "no trustworthy model" in printed
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["gasfm.log"]


@pytest.mark.parametrize("known", [True, False])
def test_pure_rotation_is_named(tmp_path, known):
    turns = so3.exp(np.linspace(-0.3, 0.3, 10)[:, None] * (0.2, 1, 0.1))
    tracks = observe(
        Poses(turns, np.tile([0, 0, -5.0], (10, 1))), cloud(400, size=(4, 2, 1)), replace(PINHOLE, known=known)
    )
    with pytest.raises(ReconstructionError, match="pure rotation"):
        reconstruct(tracks, tmp_path / "out")


def test_two_views_of_a_plane_with_two_solutions_are_refused(tmp_path):
    poses = Poses(so3.exp(np.array([[0, 0, 0], [0, 0.1, 0]])), np.array([[0, 0, -6], [0.8, 0, -4.5]]))
    with pytest.raises(ReconstructionError, match="two different poses"):
        reconstruct(observe(poses, cloud(size=(0.9, 0.9, 0))), tmp_path / "out")
