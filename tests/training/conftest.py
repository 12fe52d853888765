import pytest

from gasfm_cli.training.export import write_scene
from tests.scenes import generated

TINY = "validation_samples = 4\nwarmup_steps = 2\n[network]\nnum_layers = 2\nview_width = 32\nglobal_width = 32\n"


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    for seed in range(4):
        write_scene(generated(seed=seed), folder / f"scene{seed}", colmap=seed == 0)
    return folder


@pytest.fixture
def tiny(tmp_path):
    def write(extra="", network=""):
        (tmp_path / "tiny.toml").write_text(extra + "\n" + TINY + network)
        return tmp_path / "tiny.toml"

    return write
