"""The photo as patches are aligned in it."""

import numpy as np
import pytest

from gasfm_cli.frontend.features.pyramid import build_pyramid
from gasfm_cli.frontend.features.sift import SiftExtractor
from gasfm_cli.frontend.features.task import FeatureTask
from gasfm_cli.frontend.settings import EFFORTS
from tests.frontend.steps import as_png


@pytest.mark.parametrize("size", [(301, 200), (3001, 203)])
def test_a_spot_has_the_same_place_at_every_level(size):
    x, y = np.meshgrid(*(np.arange(side) + 0.5 for side in size))
    spot = (250 * np.exp(-((x - 250.3) ** 2 + (y - 120.8) ** 2) / 200)).round().astype(np.uint8)
    levels = build_pyramid(FeatureTask(SiftExtractor(), as_png(spot), None, size, EFFORTS["low"]))
    assert [round(level.scale[0], 2) for level in levels] == ([1, 0.5] if size[0] < 1000 else [0.5, 0.25])
    for level in levels:
        centre = [np.average(index + 0.5, weights=level.grey) for index in np.indices(level.grey.shape)[::-1]]
        np.testing.assert_allclose(centre / level.scale, [250.3, 120.8], atol=0.05)


def test_a_photo_that_has_gone_has_no_levels():
    assert build_pyramid(FeatureTask(SiftExtractor(), b"", None, (40, 30), EFFORTS["low"])) == []
