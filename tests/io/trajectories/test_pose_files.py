"""Files of poses without tracks."""

import numpy as np
import pytest

from gasfm_cli.io.base.text import natural_key
from gasfm_cli.io.detect import read_reference
from tests.io.trajectories.samples import NAMES, POSES, kitti, transforms, tum


@pytest.mark.parametrize("text", [tum(), tum(scalar_first=True), kitti(), transforms(NAMES)], ids=range(4))
def test_each_format_gives_back_the_poses_that_were_written(tmp_path, text):
    (tmp_path / "poses").write_text(text)
    reference = read_reference(tmp_path / "poses")
    order = sorted(range(8), key=lambda i: natural_key(reference.names[i]))
    np.testing.assert_allclose(reference.poses.cam_from_world[order], POSES.cam_from_world, atol=1e-5)
