"""Fixtures for the tests of the readers."""

import pytest

from tests.io.samples import WRITERS


@pytest.fixture(scope="session")
def samples(tmp_path_factory):
    """By the names in WRITERS, the path of the sample scene in that format."""
    paths = {name: tmp_path_factory.mktemp("sample") / "input.any" for name in WRITERS}
    for name, path in paths.items():
        WRITERS[name](path)
    return paths
