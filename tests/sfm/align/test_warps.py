"""The choice of each track's reference view."""

from dataclasses import replace

import numpy as np
import pytest

from gasfm_cli.sfm.align import warps
from gasfm_cli.sfm.calibration.cameras import Calibration
from gasfm_cli.sfm.model import Model
from tests.scenes import arc, cloud, observe


@pytest.mark.parametrize("batch_obs", [3, 20_000])
@pytest.mark.parametrize(("fixed", "expected"), [((), 2), ((0,), 0), ((0, 3, 4), 3)])
def test_the_reference_is_the_middle_view_unless_others_are_fixed(monkeypatch, batch_obs, fixed, expected):
    monkeypatch.setattr(warps, "BATCH_OBS", batch_obs)
    poses = arc(5, 60)
    tracks = observe(poses, 0.1 * cloud(20))
    model = Model.without_poses(tracks, Calibration.of(tracks)).with_poses(poses, max_error_px=4)
    model = model.with_intrinsics(replace(model.intrinsics, fixed_views=np.isin(np.arange(5), fixed)))
    references = warps.choose_references(model, np.arange(tracks.num_obs))
    assert set(tracks.view[references]) == {expected}
    np.testing.assert_array_equal(tracks.track[references], tracks.track)
