from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

import gasfm_cli  # noqa: F401  Before pycolmap, which must not be loaded ahead of zlib.
from gasfm_cli.cli.main import run
from gasfm_cli.io.arrays.npz import write_npz
from gasfm_cli.network.config import COMPACT
from gasfm_cli.network.weights import load_weights, save_weights, with_heads_of
from gasfm_cli.network.weights_header import shipped_weights
from tests.scenes import generated

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def seeded_torch():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "scenes").is_dir():
        pytest.skip("the real evaluation data is not beside the checkout")
    return folder


@pytest.fixture(scope="session")
def scene():
    return generated()


@pytest.fixture
def track_file(scene, tmp_path):
    write_npz(tmp_path / "tracks.npz", scene.tracks)
    return tmp_path / "tracks.npz"


@pytest.fixture
def cli(capsys):
    """Runs a command line in this process, and returns its exit status and all that it printed."""

    def invoke(*arguments):
        status = run([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        return status, printed.out + printed.err

    return invoke


@pytest.fixture
def headless(tmp_path):
    """The shipped weights without their heads for raw data."""
    save_weights(with_heads_of(load_weights(shipped_weights()), COMPACT), tmp_path / "headless.safetensors")
    return tmp_path / "headless.safetensors"
