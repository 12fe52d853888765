import numpy as np
import pycolmap
import pytest

from gasfm_cli.export.pinhole import pinhole_for


@pytest.mark.parametrize("params", [[300, 160, 120, 0], [300, 175, 110, 0.3], [200, 150, 125, -0.25]])
def test_pinhole_has_no_blank_or_doubled_pixels_and_wastes_none(params):
    pinhole = pinhole_for(pycolmap.Camera(model="SIMPLE_RADIAL", width=320, height=240, params=params), turns=0)
    source = pinhole.source_map() + 0.5
    assert 0 <= np.minimum(source, (320, 240) - source).min() < (1.5 if params[3] >= 0 else 20)
    assert np.diff(source[pinhole.size[1] // 2, :, 0]).min() > 0
    assert params[3] or pinhole.size == (320, 240)
