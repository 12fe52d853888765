"""The kernel that finds the two nearest descriptors."""

import numpy as np
import pytest

from gasfm_cli.frontend.matching import nearest
from gasfm_cli.frontend.matching.nearest import FAR, TILE, Descriptors
from gasfm_cli.frontend.matching.sketch import sketch
from gasfm_cli.frontend.matching.vectors import GROUP
from tests.frontend.steps import features_of
from tests.photos import shots


def squared_distances(queries, targets):
    queries, targets = queries.astype(float), targets.astype(float)
    return (queries**2).sum(axis=1)[:, None] - 2 * queries @ targets.T + (targets**2).sum(axis=1)


def search(queries, targets, searched=None):
    return Descriptors.of(queries).nearest_in(Descriptors.of(targets), np.arange(len(queries)), searched)


@pytest.mark.parametrize("num_targets", [2, 7, 8])
@pytest.mark.parametrize("dimensions", [128, 30])
def test_search_among_few_targets_equals_brute_force(num_targets, dimensions):
    rng = np.random.default_rng(num_targets)
    queries, targets = (rng.integers(0, 256, (count, dimensions), np.uint8) for count in (65, num_targets))
    queries[0], targets[0], targets[1] = 255, 0, 255
    distances = squared_distances(queries, targets)
    index, best, second = search(queries, targets)
    np.testing.assert_array_equal(index, distances.argmin(axis=1))
    np.testing.assert_array_equal(np.stack([best, second], axis=1), np.sort(distances)[:, :2])


def test_the_two_nearest_sketches_are_on_the_shortlist_whatever_the_bytes():
    rng = np.random.default_rng(0)
    queries, targets = (255 * rng.integers(0, 2, (count, 128), np.uint8) for count in (100, 401))
    by_sketch = np.argsort(squared_distances(sketch(queries), sketch(targets)), axis=1)[:, :2]
    shortlisted = np.sort(np.take_along_axis(squared_distances(queries, targets), by_sketch, axis=1))
    assert (shortlisted >= search(queries, targets)[1:].T).all()


def test_distinct_neighbours_of_sift_descriptors_are_found():
    queries, targets = (features_of(shot).descriptors for shot in shots()[:2])
    distances = squared_distances(queries, targets)
    best, second = np.sort(distances)[:, :2].T
    is_distinct = best < 0.9**2 * second
    assert is_distinct.sum() > 200
    assert (search(queries, targets)[0] == distances.argmin(axis=1))[is_distinct].mean() > 0.98


@pytest.mark.parametrize("values", [range(90), (0, 255)], ids=["usual", "extreme"])
def test_processors_without_byte_products_find_the_same(values, monkeypatch):
    queries, targets = np.random.default_rng(0).choice(np.array(values, np.uint8), (2, 301, 128))
    found = search(queries, targets)
    monkeypatch.setattr(nearest, "multiplies_bytes", lambda: False)
    np.testing.assert_array_equal(search(queries, targets), found)


def test_each_tile_finds_only_the_groups_that_it_may_search():
    values = np.random.default_rng(0).integers(0, 90, (2 * TILE, 128), np.uint8)
    searched = np.zeros((2, len(values) // GROUP), bool)
    searched[0, 5] = True
    index, best, _ = search(values, values, searched)
    assert (index[:TILE] // GROUP == 5).all()
    assert (best[TILE:] == FAR).all()
