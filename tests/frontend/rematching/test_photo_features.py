"""The features of all of a photo's variants."""

import numpy as np

from gasfm_cli.frontend.features.extractor import Features
from gasfm_cli.frontend.rematching.photo_features import PhotoFeatures
from gasfm_cli.frontend.rematching.steps import FAINT


def features(*xy):
    xy = np.reshape(xy, (-1, 2))
    return Features(np.hstack([xy, np.ones_like(xy)]).astype(np.float32), np.zeros((len(xy), 128), np.uint8))


def test_a_spot_has_one_keypoint_and_the_first_keypoints_keep_their_places():
    photo = PhotoFeatures.of(features((5, 5), (20, 20))).with_variant(FAINT, features((9, 9), (20.3, 20), (9, 9)))
    assert photo.merged.keypoints[:, :2].tolist() == [[5, 5], [20, 20], [9, 9]]
    assert photo.keypoint_idx[FAINT].tolist() == [2, 1, 2]
    assert len(photo.merged.descriptors) == 3


def test_a_photo_or_a_variant_may_have_no_features():
    assert len(PhotoFeatures.of(features()).with_variant(FAINT, features((9, 9))).merged.keypoints) == 1
    assert len(PhotoFeatures.of(features((9, 9))).with_variant(FAINT, features()).merged.keypoints) == 1
