"""Ranking photos by similarity."""

import numpy as np
import pytest

from examples.render import orbit
from gasfm_cli.frontend.pairs.retrieval import rank_similar
from tests.frontend.steps import features_of
from tests.photos import shoot


def test_retrieval_finds_the_neighbours_on_a_ring():
    descriptors = [features_of(pixels).descriptors for pixels in shoot(orbit(20))]
    best = rank_similar(range(20), descriptors.__getitem__, 3)
    assert all({(i - 1) % 20, (i + 1) % 20} & set(row) for i, row in enumerate(best))


@pytest.mark.parametrize("dimensions", [32, 256])
def test_retrieval_takes_descriptors_of_any_length(dimensions):
    rng = np.random.default_rng(0)
    places = rng.integers(0, 250, (3, 200, dimensions), np.uint8)
    descriptors = [places[i % 3] + rng.integers(0, 5, (200, dimensions), np.uint8) for i in range(6)]
    assert rank_similar(range(6), descriptors.__getitem__, 1).ravel().tolist() == [3, 4, 5, 0, 1, 2]
