from dataclasses import dataclass

import numpy as np
import pytest

from gasfm_cli.optim import levenberg_marquardt
from gasfm_cli.optim.levenberg_marquardt import descend
from gasfm_cli.optim.ray_solver import SolverOptions


@dataclass
class Location:
    """The middle of some samples, under Cauchy's loss."""

    samples: np.ndarray
    x: float

    @property
    def cost(self):
        return np.log1p((self.samples - self.x) ** 2).sum()


def descend_to_middle(samples):
    """The result, and how often the problem was linearised."""
    visited = []

    def linearize(state):
        visited.append(state)
        weights = 1 / (1 + (samples - state.x) ** 2)
        gradient = weights @ (samples - state.x)

        def step_for(damping):
            step = gradient / (weights.sum() * (1 + damping))
            return step * gradient, lambda stretch: Location(samples, state.x + stretch * step)

        return step_for

    return descend(Location(samples, 2.0), linearize, SolverOptions(max_iterations=99, tolerance=1e-9)).x, len(visited)


@pytest.mark.parametrize("seed", range(3))
def test_stretched_steps_reach_the_optimum_of_a_robust_loss_sooner(seed, monkeypatch):
    samples = np.random.default_rng(seed).standard_t(3, 500)
    stretched, num_stretched = descend_to_middle(samples)
    monkeypatch.setattr(levenberg_marquardt, "MAX_STRETCH", 1.0)
    plain, num_plain = descend_to_middle(samples)
    assert stretched == pytest.approx(plain, abs=1e-3)
    assert num_stretched <= 0.6 * num_plain
