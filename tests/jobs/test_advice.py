"""Advice on a capture that fails in whole or in part."""

import os
import re
from collections import Counter

import numpy as np
import pytest
from PIL import Image

from examples.render import orbit
from gasfm_cli import ReconstructionError, reconstruct
from gasfm_cli.frontend import pipeline, rounds
from gasfm_cli.frontend.findings import PHOTO_DAMAGED
from gasfm_cli.frontend.images.catalog import skip_photo
from gasfm_cli.jobs import findings
from gasfm_cli.jobs.advice import MAX_NAMED, for_skipped
from gasfm_cli.scene import Poses
from tests.photos import found, save, save_all, shoot


def unrelated():
    rng = np.random.default_rng(0)
    return [np.array(Image.fromarray(rng.integers(0, 256, (50, 60), np.uint8)).resize((400, 300))) for _ in range(4)]


def turning():
    poses = orbit(5, 30)
    return shoot(Poses(poses.rotations, np.tile(poses.centres[2], (5, 1))))


@pytest.mark.parametrize(
    ("pictures", "advice"),
    [
        (lambda: [np.full((300, 400), 90, np.uint8)] * 3, findings.CAPTURE_LACKS_DETAIL),
        (unrelated, findings.CAPTURE_LACKS_OVERLAP),
        (turning, findings.CAPTURE_LACKS_PARALLAX),
    ],
)
def test_a_failed_capture_gets_a_photographers_advice_and_is_not_matched_again(tmp_path, monkeypatch, pictures, advice):
    save_all(tmp_path / "photos", pictures())
    for _ in range(2):
        with pytest.raises(ReconstructionError, match=re.escape(advice.remedy)):
            reconstruct(tmp_path / "photos", tmp_path / "out", camera="SIMPLE_RADIAL 380,200,150,-0.05")
        monkeypatch.setattr(pipeline, "extract_features", None)
        monkeypatch.setattr(rounds, "match_and_verify", None)
    assert sorted(os.listdir(tmp_path / "out")) == ["gasfm.log", "unfinished"]


def test_strays_are_left_out_with_advice(photos, tmp_path):
    save(unrelated()[0], photos / "cat.jpg")
    save(np.zeros((1, 1), np.uint8), photos / "dot.png")
    report = reconstruct(photos, tmp_path / "out")
    assert (report.status, report.registered, report.num_views) == ("partial", 5, 7)
    assert found(report, "photos-lack-detail")[0].figures["names"] == ["dot.png"]
    assert found(report, "photos-lack-overlap")[0].figures["names"] == ["cat.jpg"]


def test_every_unusable_photo_has_its_reason_but_only_the_first_few_a_warning():
    skipped = [skip_photo(image_id, f"{image_id}.jpg", PHOTO_DAMAGED()) for image_id in range(MAX_NAMED + 3)]
    given = for_skipped(skipped)
    codes = Counter(finding.code for finding in given)
    assert codes == {"photo-damaged": MAX_NAMED + 3, "photo-not-used": MAX_NAMED, "more-photos-not-used": 1}
    assert given[-1].figures == {"count": 3}
