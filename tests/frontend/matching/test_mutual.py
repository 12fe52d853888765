"""Matching descriptors, before any geometry."""

import numpy as np

from gasfm_cli.frontend.features.extractor import Features
from gasfm_cli.frontend.matching.coarse_to_fine import CoarseToFineMatcher


def test_only_unambiguous_matches_are_kept_and_the_surest_comes_first():
    first = np.random.default_rng(0).integers(0, 200, (4, 128), np.uint8)
    second = np.stack([first[0] + 9, first[1] + 1, first[2] + 2, first[2] + 2])  # the third has two equal partners
    features = {1: Features(np.zeros((4, 4)), first), 2: Features(np.zeros((4, 4)), second)}
    (matches,) = CoarseToFineMatcher().match(features, [(1, 2)])
    assert matches.tolist() == [[1, 1], [0, 0]]
