import numpy as np

from gasfm_cli.optim.linear.skyline import Envelope, factorize, substitute


def test_skyline_solve_equals_dense_solve():
    rng, size = np.random.default_rng(0), 9 * 6
    envelope = Envelope.of(np.array([0, 0, 2, 1, 3, 0, 6, 4, 5]))
    rows, columns = np.nonzero(np.tri(size, dtype=bool) & (np.arange(size) >= envelope.first[:, None]))
    dense, values, rhs = np.zeros((size, size)), np.zeros(envelope.size), rng.normal(size=size)
    dense[rows, columns] = dense[columns, rows] = rng.normal(size=len(rows))
    values[envelope.origin[rows] + columns] = dense[rows, columns]
    assert not factorize(values.copy(), envelope.first, envelope.origin)
    values[envelope.origin + np.arange(size)] += 30
    assert factorize(values, envelope.first, envelope.origin)
    expected = np.linalg.solve(dense + 30 * np.eye(size), rhs)
    np.testing.assert_allclose(substitute(values, envelope.first, envelope.origin, rhs, False), expected, atol=1e-12)
