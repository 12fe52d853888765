"""Listing the photos of a folder."""

import numpy as np

from gasfm_cli.frontend.images.catalog import read_catalog
from gasfm_cli.scene.findings import Severity
from tests.photos import save

TINY = np.zeros((8, 8), np.uint8)


def test_what_is_passed_over_or_changed_is_a_finding(tmp_path):
    save(TINY, tmp_path / "photos/a.jpg")
    save(TINY, tmp_path / "photos/b.jpg", orientation=2)
    save(TINY, tmp_path / "masks/b.jpg.png")
    for name in ("log.txt", "c.NEF"):
        (tmp_path / "photos" / name).write_text("no photo")
    catalog = read_catalog(tmp_path / "photos", tmp_path / "masks", gps=True)
    assert {finding.code: (finding.views, finding.figures["names"]) for finding in catalog.findings} == {
        "files-not-photos": ((), ["log.txt"]),
        "raw-files": ((), ["c.NEF"]),
        "photos-without-mask": ((1,), ["a.jpg"]),
        "photos-mirrored": ((2,), ["b.jpg"]),
    }


def test_a_skipped_photo_carries_the_finding_that_left_it_out(tmp_path):
    save(TINY, tmp_path / "a.jpg")
    (tmp_path / "b.jpg").write_text("no photo")
    (skipped,) = read_catalog(tmp_path, None, gps=True).skipped
    assert (skipped.name, skipped.finding.views) == ("b.jpg", (2,))
    assert (skipped.finding.code, skipped.finding.severity) == ("photo-unknown-format", Severity.LEFT_OUT)
