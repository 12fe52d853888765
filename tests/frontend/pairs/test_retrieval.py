"""Ranking photos by similarity."""

from examples.render import orbit
from gasfm_cli.frontend.pairs.retrieval import rank_similar
from tests.frontend.steps import features_of
from tests.photos import shoot


def test_retrieval_finds_the_neighbours_on_a_ring():
    descriptors = [features_of(pixels).descriptors for pixels in shoot(orbit(20))]
    best = rank_similar(range(20), descriptors.__getitem__, 3)
    assert all({(i - 1) % 20, (i + 1) % 20} & set(row) for i, row in enumerate(best))
