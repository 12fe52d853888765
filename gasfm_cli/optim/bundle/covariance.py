"""Draws from the covariance of a bundle's poses."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gasfm_cli.optim.bundle.control import ControlledBundle
from gasfm_cli.optim.bundle.drift import LEAST_DAMPING
from gasfm_cli.optim.bundle.solver import Bundle, BundleOptions, Estimate
from gasfm_cli.optim.residuals import HUBER

DAMPINGS = (LEAST_DAMPING, 1e-10, 1e-7, 1e-4)  # the first that can be factorised, since it hides the weakest modes
MAX_COSTLY_DRAWS = 4
SQUARES = BundleOptions(HUBER, scale_px=1e3)


def _noisy_rhs(bundle: Bundle, state: Estimate, rng: np.random.Generator) -> np.ndarray:
    """The right side for observations that miss the state's projections by white noise."""
    rays = bundle.rays
    noise = rng.normal(size=rays.xy.shape) / np.sqrt(bundle.track_weights[rays.track, None])
    noisy = Bundle(replace(rays, xy=rays.xy + state.residuals(rays) + noise), bundle.track_weights, iterative=True)
    return noisy.reduce(state, SQUARES).rhs.ravel()


def draw_pose_errors(bundle: Bundle, state: Estimate, options: BundleOptions, count: int) -> np.ndarray:
    """Steps (count, num_views, 6) of the size and shape that the noise could cause, in any gauge.

    Without a factor of the whole system, each draw takes a pass over the observations, so there are fewer.
    Raises LinAlgError if no damping lets the system be factorised.
    """
    rng = np.random.default_rng(0)
    pattern = bundle.pattern
    reduced = bundle.reduce(state, options)
    for damping in DAMPINGS:
        diagonal = bundle.diagonal(reduced, state, options, damping)
        factor = pattern.factor(reduced.matrix, diagonal)
        if factor is None:
            continue
        inverse = pattern.solver(reduced.matrix, diagonal, factor)
        if pattern.iterative:
            draws = [inverse(_noisy_rhs(bundle, state, rng)) for _ in range(MAX_COSTLY_DRAWS)]
        else:
            draws = [pattern.draw(factor, noise) for noise in rng.normal(size=(count, len(diagonal)))]
        if isinstance(bundle, ControlledBundle):
            draws = list(bundle.controlled_draws(np.array(draws), inverse, state, options, rng))
        return options.noise_px * np.array([bundle.view_steps(state, draw) for draw in draws])
    raise np.linalg.LinAlgError
