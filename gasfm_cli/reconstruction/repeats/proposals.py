"""Sets of pairs from which to build a model that may be free of a fold.

A spanning tree has no loop, so its pairs cannot contradict each other. It is right if its few links are.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np

from gasfm_cli.geometry.averaging import DisjointSets
from gasfm_cli.reconstruction.repeats.witnesses import FITS, Testimony
from gasfm_cli.scene import Pairs

ORDER_REACH = 2  # images apart
MISSING_SCALE = 0.1  # a pair with this share of missing points counts half
UNKNOWN_MISSING, MIN_EXPECTED = 0.1, 50  # the share assumed of a fitting pair that expects few points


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


def by_strength(pairs: Pairs, said: Testimony, num_views: int) -> Iterator[np.ndarray]:
    """Masks of `pairs`: with and without regard to the matches that they lack under the present model."""
    missing = (said.missing + UNKNOWN_MISSING * MIN_EXPECTED) / (said.expected + MIN_EXPECTED)
    credit = np.where(said.fit >= FITS, 1 / (1 + missing / MISSING_SCALE), 1.0)
    yield _around_tree(pairs, pairs.strength * credit, num_views)
    yield _around_tree(pairs, pairs.strength, num_views)


def honouring(pairs: Pairs, contradicting: np.ndarray, num_views: int) -> np.ndarray:
    """What the scene would be if the pairs that contradict the present model were true."""
    return _around_tree(pairs, pairs.strength + contradicting * pairs.strength.max(), num_views)
