import numpy as np
import pytest

from gasfm_cli.sfm.georeference.lengths import scale_from_lengths


def test_wrong_and_missing_lengths_do_not_move_the_scale():
    ends = np.random.default_rng(0).normal(size=(9, 2, 3))
    lengths = 2.5 * np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
    lengths[:2] *= 3
    ends[2, 0] = np.nan
    assert scale_from_lengths(ends, lengths) == pytest.approx(2.5)
    assert scale_from_lengths(ends[2:3], lengths[2:3]) is None
