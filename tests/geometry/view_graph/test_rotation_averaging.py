import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.view_graph.rotation_averaging import RelativeRotations, average_rotations


@pytest.mark.parametrize("num_views", [30, 320])
def test_rotation_averaging_outvotes_wrong_edges(num_views):
    rng = np.random.default_rng(0)
    true = Rotation.random(num_views, rng=rng).as_matrix()
    first = np.repeat(np.arange(num_views), 6)
    second = (first + np.tile([1, 2, 3, 5, 8, 13], num_views)) % num_views
    wrong = rng.random(len(first)) < 0.1
    relative = (
        so3.exp(rng.normal(0, 0.3, (len(first), 3)) * wrong[:, None]) @ true[second] @ true[first].transpose(0, 2, 1)
    )
    rotations, labels = average_rotations(
        RelativeRotations(first, second, relative, rng.uniform(1, 2, len(first))), num_views
    )
    assert not labels.any()
    assert so3.errors_deg(rotations, true).max() < 0.1
