"""Which poses pass the check."""

import numpy as np
import pytest

from gasfm_cli import reconstruct
from gasfm_cli.sfm.calibration.cameras import Calibration
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.register.checks import check_poses
from tests.scenes import arc, cloud, observe
from tests.sfm.inputs import assert_right


def test_view_with_wrong_tracks_is_left_out_with_a_reason(tmp_path):
    poses = arc(10)
    tracks = observe(poses, cloud())
    tracks.xy[tracks.view == 4] = np.random.default_rng(0).permutation(tracks.xy[tracks.view == 4])
    report = reconstruct(tracks, tmp_path)
    assert [view.image_id for view in report.views if view.reason] == [5]
    assert_right(tmp_path, tracks, poses, 9)


@pytest.mark.parametrize("mirrored", [False, True])
def test_link_that_holds_from_one_side_only_is_enough(mirrored):
    """The views 0 to 3 see too few points of the others to be held by them, but not the other way round."""
    poses, visible = arc(10, degrees=90), np.zeros((10, 330), bool)
    visible[:4, :100] = visible[4:, 100:300] = visible[2:5, 300:315] = True
    visible[[3, 4, 5], 315:322] = visible[[2, 4, 5], 322:] = True
    tracks = observe(poses, cloud(330), visible=visible[::-1] if mirrored else visible)
    assert check_poses(Model.without_poses(tracks, Calibration.of(tracks)), poses, 4.0).poses.registered.all()
