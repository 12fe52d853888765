"""Bundler and BAL files."""

import numpy as np
import pytest

from gasfm_cli import InputError, read_tracks
from tests.io.findings import figures
from tests.io.samples import bundler_text


def test_bundler_file_with_more_points_than_its_header_says_is_refused(tmp_path):
    (tmp_path / "bundle.out").write_text(bundler_text().replace("4 20", "4 17", 1))
    with pytest.raises(InputError, match="more than the 17 points"):
        read_tracks(tmp_path / "bundle.out")


@pytest.mark.parametrize("name", ["bal", "bundler"])
def test_assumed_image_sizes_hold_the_points_and_are_reported(samples, name):
    tracks = read_tracks(samples[name])
    sizes = np.array([(camera.width, camera.height) for camera in tracks.cameras])
    assert ((tracks.xy > 0) & (tracks.xy < sizes[tracks.view])).all()
    assert figures(tracks, "image-sizes-assumed") == {}
