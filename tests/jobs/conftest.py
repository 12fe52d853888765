import pytest

from gasfm_cli import reconstruct
from tests.photos import content, save_all, shots


@pytest.fixture(scope="package")
def solved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("solved")
    before = content(save_all(folder / "photos"))
    report = reconstruct(folder / "photos", folder / "model")
    assert content(folder / "photos") == before
    return folder, report


@pytest.fixture
def photos(tmp_path):
    return save_all(tmp_path / "photos", shots()[:5])
