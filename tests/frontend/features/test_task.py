"""Reducing and masking a photo for an extractor."""

from dataclasses import replace

import numpy as np
import pytest

from gasfm_cli.frontend.settings import EFFORTS
from tests.frontend.steps import features_of
from tests.photos import shots


@pytest.mark.parametrize("side_px", [400, 250])
def test_keypoints_are_in_colmaps_pixels_of_the_full_photo(side_px):
    centres = np.array([(80.5, 70.5), (200.0, 150.25), (310.75, 220.0)])
    xy = np.stack(np.meshgrid(np.arange(400), np.arange(300)), axis=-1) + 0.5
    blobs = sum(np.exp(-((xy - centre) ** 2).sum(axis=-1) / 72) for centre in centres)
    found = features_of((30 + 200 * blobs).astype(np.uint8), effort=replace(EFFORTS["medium"], max_side_px=side_px))
    assert np.linalg.norm(found.keypoints[:, None, :2] - centres, axis=2).min(axis=0).max() < 0.2


def test_no_feature_lies_on_a_mask_or_on_what_is_transparent():
    alpha, mask = np.full((300, 400), 255, np.uint8), np.ones((150, 200), np.uint8)  # a mask may be smaller
    alpha[:, :180] = mask[100:] = 0
    x, y = features_of(np.dstack([shots()[0], alpha]), mask).keypoints[:, :2].T
    assert (len(x) > 50, x.min() >= 180, y.max() <= 200) == (True, True, True)
    assert features_of(shots()[0], mask[:100]).code == "mask-wrong-shape"


def test_only_a_photo_with_few_features_is_searched_in_more_detail():
    def finest_scale_and_reduction(max_features, max_side_px):
        effort = replace(EFFORTS["medium"], min_side_px=200, max_side_px=max_side_px, max_features=max_features)
        found = features_of(shots()[0], effort=replace(effort, detail=0.5))
        return found.keypoints[:, 2].min(), found.reduction

    scale, reduction = finest_scale_and_reduction(max_features=10000, max_side_px=400)
    assert (scale < 1.2, reduction) == (True, 2)
    assert finest_scale_and_reduction(max_features=100, max_side_px=400)[0] > 1.9
    assert finest_scale_and_reduction(max_features=10000, max_side_px=200)[0] > 1.9
