"""Changed copies of a photo."""

import cv2
import numpy as np
import pytest
from scipy.spatial import KDTree

from gasfm_cli.frontend.features.sift import SiftExtractor
from gasfm_cli.frontend.features.variants import Variant

BLOBS = np.array([[80.3, 70.6], [300.5, 90.1], [190.8, 210.4]])


def blobs(contrast):
    y, x = np.mgrid[:300, :400] + 0.5
    return (100 + sum(contrast * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 72) for a, b in BLOBS)).round().astype("u1")


@pytest.mark.parametrize("direction_deg", [0, 45, 90, 135])
def test_the_features_of_a_squeezed_copy_lie_where_they_do_in_the_photo(direction_deg):
    found = Variant(tilt=2.2, direction_deg=direction_deg).extract(SiftExtractor(), blobs(100), None, 100)
    assert KDTree(found.keypoints[:, :2]).query(BLOBS)[0].max() < 0.3


def test_a_squeezed_copy_keeps_to_the_mask_and_to_the_photo():
    grey = cv2.resize(np.random.default_rng(0).integers(0, 256, (60, 80), np.uint8), (400, 300))
    allowed = np.ones_like(grey)
    allowed[:, :150] = 0
    xy = Variant(tilt=2.2, direction_deg=45).extract(SiftExtractor(), grey, allowed, 2000).keypoints[:, :2]
    assert len(xy) > 100
    assert ((xy > (150, 0)) & (xy < (400, 300))).all()


def test_even_contrast_brings_out_what_is_too_faint_for_the_extractor():
    assert len(Variant().extract(SiftExtractor(), blobs(5), None, 100).keypoints) == 0
    found = Variant(even_contrast=True).extract(SiftExtractor(), blobs(5), None, 1000)
    assert KDTree(found.keypoints[:, :2]).query(BLOBS)[0].max() < 1
