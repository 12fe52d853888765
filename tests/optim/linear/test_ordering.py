import numpy as np
import pytest

from gasfm_cli.geometry.rays import Rays
from gasfm_cli.optim.ray_solver import Solver, SolverOptions


@pytest.mark.parametrize("stride", [1, 7, 4_001])
def test_a_long_loop_is_factorised_at_a_linear_cost(stride):
    """Conjugate gradients would need thousands of iterations to go round it."""
    num_views, length = 20_000, 4
    track = np.repeat(np.arange(num_views), length)
    view = (track + np.tile(np.arange(length), num_views)) * stride % num_views
    rays = Rays(view, track, np.zeros((len(view), 3)), np.ones(num_views), num_views)
    complement = Solver(rays).complement(SolverOptions())
    assert not complement.implicit
    assert complement.pattern.envelope.factor_cost < 6 * num_views * (6 * 3 * length) ** 2 / 2
