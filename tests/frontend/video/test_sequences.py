"""Which folders of photos count as consecutive frames."""

import numpy as np
import pytest
from PIL.ExifTags import Base

from gasfm_cli.frontend.images.catalog import read_catalog
from gasfm_cli.frontend.video.sequences import with_sequences
from gasfm_cli.runtime.stages import Stages
from tests.photos import pan, save


@pytest.mark.parametrize(
    ("offsets_px", "tags", "is_sequence"),
    [
        (range(0, 200, 2), None, True),
        (range(0, 1200, 12), None, False),  # keyframes
        (np.random.default_rng(0).permutation(range(0, 1600, 16)), None, False),
        (range(0, 200, 2), {Base.FocalLengthIn35mmFilm: 28}, False),
        ([0] * 99 + [1], None, False),
    ],
)
def test_only_frames_that_follow_closely_are_thinned(tmp_path, offsets_px, tags, is_sequence):
    for i, pixels in enumerate(pan(offsets_px)):
        save(pixels, tmp_path / f"{i}.jpg", tags=tags)
    catalog = with_sequences(read_catalog(tmp_path, None, gps=True), 0.08, Stages())
    assert (catalog.is_video, len(catalog.between) >= 50) == (is_sequence, is_sequence)
    assert len(catalog.photos) + len(catalog.between) == 100
