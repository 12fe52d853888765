"""Matching the largest features first, and the rest where they predict."""

from dataclasses import replace

import numpy as np
import pytest

from gasfm_cli.frontend.features.extractor import Features
from gasfm_cli.frontend.matching.coarse_to_fine import MIN_COARSE_INLIERS, NUM_COARSE, CoarseToFineMatcher
from gasfm_cli.frontend.matching.guided import TiledFeatures, guided_matches
from gasfm_cli.frontend.matching.mutual import mutual_matches
from gasfm_cli.frontend.matching.nearest import Descriptors

COUNT = 3000


def two_views(turn=0.0, zoom=1.0, seed=0):
    """Feature i of one is feature i of the other, and the largest come first. A third of the scene is nearer."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 1000, (COUNT, 2))
    parallax = np.where(xy[:, 0] < 330, 150, 30) + rng.uniform(0, 20, COUNT)
    moved = (xy @ [1, 1j] + parallax) * zoom * np.exp(1j * turn)
    shape = np.column_stack([np.linspace(20, 1, COUNT), np.zeros(COUNT)])
    descriptors = rng.integers(10, 80, (COUNT, 128))
    noisy = descriptors + rng.integers(-8, 9, descriptors.shape)
    return (
        Features(np.column_stack([xy, shape]).astype(np.float32), descriptors.astype(np.uint8)),
        Features(np.column_stack([moved.real, moved.imag, shape]).astype(np.float32), noisy.astype(np.uint8)),
    )


def match(first, second):
    return CoarseToFineMatcher().match({1: first, 2: second}, [(1, 2)])[0]


def tiled(features):
    return TiledFeatures(features.keypoints, Descriptors.of(features.descriptors))


def with_twins(features, start):
    """From `start` on, each descriptor occurs twice."""
    descriptors = features.descriptors.copy()
    descriptors[start + 1 :: 2] = descriptors[start::2]
    return replace(features, descriptors=descriptors)


@pytest.mark.parametrize(("turn", "zoom"), [(0, 1), (2, 1), (-0.7, 2.5), (0.3, 0.4)])
def test_guidance_follows_turn_zoom_and_parallax(turn, zoom):
    matches = match(*two_views(turn, zoom))
    assert (matches[:, 0] == matches[:, 1]).all()
    assert len(matches) > 0.99 * COUNT


def test_strong_pair_tells_distant_twins_apart():
    matches = match(*(with_twins(view, NUM_COARSE) for view in two_views()))
    assert len(matches) > 0.8 * COUNT
    assert (matches[:, 0] == matches[:, 1]).mean() > 0.99


def test_weak_pair_gets_the_full_search_and_does_not_grow_on_repeats():
    first, second = (with_twins(view, MIN_COARSE_INLIERS - 10) for view in two_views())
    full = mutual_matches(Descriptors.of(first.descriptors), Descriptors.of(second.descriptors))
    assert len(full) == MIN_COARSE_INLIERS - 10
    assert sorted(match(first, second).tolist()) == sorted(full.tolist())


def test_false_anchors_find_next_to_nothing():
    first = two_views(seed=1)[0]
    second = two_views(seed=2)[0]
    anchors = first.keypoints[:100, :2]
    assert len(guided_matches(tiled(first), tiled(second), anchors, anchors)) < 5


def test_anchors_that_point_outside_the_photo_find_nothing():
    first, second = two_views()
    anchors = first.keypoints[:20, :2]
    assert len(guided_matches(tiled(first), tiled(second), anchors, anchors + 5000)) == 0


@pytest.mark.parametrize("count", [0, 1])
def test_photo_with_next_to_no_features_has_no_matches(count):
    first, second = two_views()
    assert match(first, Features(second.keypoints[:count], second.descriptors[:count])).shape == (0, 2)
