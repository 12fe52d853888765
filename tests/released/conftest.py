import shutil
from pathlib import Path

import pytest

RELEASES = ("14a9b6b", "f8815de")


def copy_of(release, tmp_path):
    return shutil.copytree(Path(__file__).parent / release, tmp_path / "stored")


@pytest.fixture(params=RELEASES)
def stored(request, tmp_path):
    """A copy of the files that each release wrote."""
    return copy_of(request.param, tmp_path)


@pytest.fixture
def f8815de(tmp_path, monkeypatch):
    """A copy of the files of the first release that took photos, as the working directory."""
    folder = copy_of("f8815de", tmp_path)
    monkeypatch.chdir(folder)
    return folder
