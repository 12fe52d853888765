"""The kernel that finds the two nearest descriptors."""

import numpy as np
import pytest

from gasfm_cli.frontend.matching import nearest
from gasfm_cli.frontend.matching.nearest import Descriptors


@pytest.mark.parametrize("as_bytes", {False, nearest.multiplies_bytes()})
@pytest.mark.parametrize("counts", [(1, 2), (65, 7), (300, 401)])
@pytest.mark.parametrize("dimensions", [128, 30])
def test_kernel_equals_brute_force(monkeypatch, as_bytes, counts, dimensions):
    monkeypatch.setattr(nearest, "multiplies_bytes", lambda: as_bytes)
    queries, targets = (
        np.random.default_rng(count).integers(0, 256, (count, dimensions), np.uint8) for count in counts
    )
    queries[0], targets[0], targets[1] = 255, 0, 255
    distances = ((queries[:, None].astype(int) - targets) ** 2).sum(axis=2)
    index, best, second = Descriptors(queries).nearest_in(Descriptors(targets))
    np.testing.assert_array_equal(index, distances.argmin(axis=1))
    np.testing.assert_array_equal(np.stack([best, second], axis=1), np.sort(distances)[:, :2])
