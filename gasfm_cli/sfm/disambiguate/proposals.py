"""Sets of pairs from which to build a model that may be free of a fold.

A spanning tree has no loop, so its pairs cannot contradict each other. It is right if its few links are.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import scipy

from gasfm_cli.geometry.view_graph.rotation_averaging import MAX_DENSE_VIEWS, DisjointSets
from gasfm_cli.scene import Pairs, Priors
from gasfm_cli.sfm.disambiguate.pair_support import FITS, PairSupport

ORDER_REACH = 2  # images apart
MISSING_SCALE = 0.1  # a pair with this share of missing points counts half
UNKNOWN_MISSING, MIN_EXPECTED = 0.1, 50  # the share assumed of a fitting pair that expects few points


def linked_views(views: np.ndarray, num_views: int) -> np.ndarray:
    """(num_views,) a label that is the same for views which the pairs `views` (n, 2) connect."""
    sets = DisjointSets(num_views)
    for a, b in views.tolist():
        sets.join(a, b)
    return sets.labels()


def spanning_tree(pairs: Pairs, weights: np.ndarray, num_views: int) -> np.ndarray:
    """A mask of the heaviest pairs that link the views without a loop. A weight of 0 is no link."""
    sets, keep, views = DisjointSets(num_views), np.zeros(len(weights), bool), pairs.views.tolist()
    for pair in np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)].tolist():
        keep[pair] = sets.join(*views[pair])
    return keep


def _around_tree(pairs: Pairs, weights: np.ndarray, num_views: int) -> np.ndarray:
    """The tree, and the pairs that close a triangle on two of its links."""
    keep = spanning_tree(pairs, weights, num_views)
    linked: list[set[int]] = [set() for _ in range(num_views)]
    for a, b in pairs.views[keep].tolist():
        linked[a].add(b)
        linked[b].add(a)
    return keep | [not linked[a].isdisjoint(linked[b]) for a, b in pairs.views.tolist()]


def in_capture_order(pairs: Pairs, names: Sequence[str]) -> np.ndarray:
    """The pairs of images whose names are close when numbers in them are read as numbers."""
    keys = [re.sub(r"[0-9]+", lambda digits: digits[0].zfill(24), name) for name in names]
    rank = np.argsort(sorted(range(len(keys)), key=keys.__getitem__))
    return np.abs(rank[pairs.views[:, 0]] - rank[pairs.views[:, 1]]) <= ORDER_REACH


def _summed_nearby(pairs: Pairs, values: np.ndarray, tree: np.ndarray, num_views: int) -> np.ndarray:
    """For each pair, the sum of `values` over the pairs whose views are its own or their neighbours in the tree."""
    entries = tuple(pairs.views.T)

    def symmetric(own: np.ndarray) -> np.ndarray | scipy.sparse.csr_array:
        if num_views > MAX_DENSE_VIEWS:
            upper = scipy.sparse.csr_array((own.astype(float), entries), shape=(num_views, num_views))
        else:
            upper = np.zeros((num_views, num_views))
            np.add.at(upper, entries, own)
        return upper + upper.T

    links = symmetric(tree)
    sums = symmetric(values)
    sums = sums + links @ sums
    return (sums + sums @ links)[entries]


def missing_nearby(pairs: Pairs, support: PairSupport, num_views: int) -> np.ndarray:
    """Each pair's share of missing points, with those of its views' closest partners where it expects few itself."""
    fits = support.fit >= FITS
    tree = spanning_tree(pairs, pairs.strength * fits, num_views)
    missing = _summed_nearby(pairs, support.missing * fits, tree, num_views)
    expected = _summed_nearby(pairs, support.expected * fits, tree, num_views)
    nearby = (missing + UNKNOWN_MISSING * MIN_EXPECTED) / (expected + MIN_EXPECTED)
    return (support.missing + nearby * MIN_EXPECTED) / (support.expected + MIN_EXPECTED)


def _credit(pairs: Pairs, support: PairSupport, num_views: int) -> np.ndarray:
    """A pair's strength, less for one that the model explains although it lacks many matches."""
    return pairs.strength / (1 + (support.fit >= FITS) * missing_nearby(pairs, support, num_views) / MISSING_SCALE)


def by_strength(pairs: Pairs, num_views: int) -> np.ndarray:
    return _around_tree(pairs, pairs.strength, num_views)


def by_completeness(pairs: Pairs, support: PairSupport, num_views: int) -> np.ndarray:
    """As `by_strength`, with regard to the matches that the pairs lack under the present model."""
    return _around_tree(pairs, _credit(pairs, support, num_views), num_views)


def pairs_consistent_with(pairs: Pairs, support: PairSupport, contradicting: np.ndarray, num_views: int) -> np.ndarray:
    """What the scene would be if the pairs that contradict the present model were true."""
    return _around_tree(pairs, _credit(pairs, support, num_views) + contradicting * pairs.strength.max(), num_views)


def by_distance(pairs: Pairs, priors: Priors) -> np.ndarray:
    """Strong pairs of views that were taken close together. One without a position counts as of the median distance."""
    distances = np.hypot(*(priors.position[pairs.views[:, 0], :2] - priors.position[pairs.views[:, 1], :2]).T)
    usual = np.nanmedian(distances) + 1e-9 if np.isfinite(distances).any() else 1.0
    weights = pairs.strength / (1 + np.nan_to_num(distances / usual, nan=1.0)) ** 2
    return _around_tree(pairs, weights, len(priors.position))
