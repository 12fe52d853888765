"""Features of panoramas."""

import cv2
import numpy as np
import pytest
from scipy.spatial import KDTree

from gasfm_cli.frontend.features.sift import SiftExtractor
from gasfm_cli.frontend.features.task import FeatureTask, VariantTask, extract_features, extract_variants
from gasfm_cli.frontend.features.variants import Variant
from gasfm_cli.frontend.images.panorama import Panorama
from gasfm_cli.frontend.settings import EFFORTS
from tests.panoramas import SIZE, panorama

EFFORT = EFFORTS["high"]


def task(pixels, place, mask=None):
    photo, mask = (None if image is None else cv2.imencode(".png", image)[1].tobytes() for image in (pixels, mask))
    return FeatureTask(SiftExtractor(), photo, mask, place.size, EFFORT, place)


@pytest.mark.parametrize("variant", [Variant(), Variant(tilt=1.4, direction_deg=45)])
def test_a_part_across_the_seam_has_its_features_where_the_whole_panorama_has(variant):
    part = np.roll(panorama(0), -600, axis=1)[100:300, :400]
    (whole,) = extract_variants(VariantTask(task(panorama(0), Panorama.whole(SIZE)), [variant]))
    (found,) = extract_variants(VariantTask(task(part, Panorama((400, 200), SIZE, (600, 100))), [variant]))
    distances_px, _ = KDTree(whole.keypoints[:, :2]).query(found.keypoints[:, :2])
    assert np.mean(distances_px < 0.1) > 0.8
    assert (found.keypoints[:, 0] > 600).any()
    assert (found.keypoints[:, 0] < 200).any()


def test_no_feature_lies_under_the_mask():
    mask = np.full(SIZE[::-1], 255, np.uint8)
    mask[250:] = 0
    rows = extract_features(task(panorama(0), Panorama.whole(SIZE), mask)).keypoints[:, 1]
    assert 240 < rows.max() < 251
