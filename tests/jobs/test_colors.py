"""Colouring points from photos."""

import shutil

from gasfm_cli import reconstruct
from tests.photos import found


def test_photos_that_are_missing_are_a_finding(solved, tmp_path):
    folder, _ = solved
    photos = shutil.copytree(folder / "photos", tmp_path / "photos")
    (photos / "3.jpg").unlink()
    report = reconstruct(folder / "model/database.db", tmp_path / "out", images=photos)
    (finding,) = found(report, "photos-missing-for-colours")
    assert finding.views == [4]
