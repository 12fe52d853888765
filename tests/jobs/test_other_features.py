"""A run from photos with an extractor and a matcher other than the built-in ones."""

import pycolmap

from tests.jobs.orb import reconstruct_with_orb
from tests.photos import NAMES, POSES, score


def test_orb_and_hamming_distance_give_a_right_model(photos, tmp_path):
    report = reconstruct_with_orb(photos, tmp_path / "out")
    assert report.registered == 5
    assert score(tmp_path / "out", POSES[list(range(5))], NAMES[:5]).auc(5) > 70
    with pycolmap.Database.open(tmp_path / "out/database.db") as database:
        stored = database.read_descriptors(1)
    assert stored.data.shape[1] == 32
    assert stored.type == pycolmap.FeatureExtractorType.UNDEFINED
