import numpy as np
import pytest

from gasfm_cli.geometry.rays import without_gaps


@pytest.mark.parametrize(
    ("labels", "expected"), [([], []), ([5, 2, 5, 9], [1, 0, 1, 2]), ([2**62, 0, 2**62, 7], [2, 0, 2, 1])]
)
def test_labels_are_renumbered_in_their_order(labels, expected):
    numbers, count = without_gaps(np.array(labels, np.int64))
    assert (numbers.tolist(), count) == (expected, len(set(labels)))
