from dataclasses import replace

import numpy as np
import pytest

from gasfm_cli.geometry.camera.terms import (
    NUM_TERMS,
    TERMS,
    prior_sigmas,
)
from gasfm_cli.geometry.unprojection import to_colmap, unproject
from gasfm_cli.io.base.cameras import MODEL_NAMES, guessed_camera
from gasfm_cli.optim.bundle.solver import Bundle, BundleOptions
from gasfm_cli.optim.residuals import HUBER
from tests.optim.problems import at_the_truth


def with_distortion(model):
    camera = guessed_camera(1, 1200, 900, model)
    params, extra = np.array(camera.params), to_colmap(camera).extra_params_idxs()
    if model != "EQUIRECTANGULAR":
        params[extra] += 0.01 / (1 + np.arange(len(extra))) * (30 if model in ("FOV", "EUCM") else 1)
    return replace(camera, params=tuple(params))


@pytest.mark.parametrize("model", MODEL_NAMES.values())
def test_projection_and_rays_are_those_of_colmap(model):
    tracks, rays, truth = at_the_truth(with_distortion(model), noise_px=0.0)
    np.testing.assert_allclose(rays.rays, unproject(tracks).rays, atol=1e-7)
    np.testing.assert_allclose(truth.residuals(rays), 0, atol=1e-4)


@pytest.mark.parametrize("term", TERMS, ids=lambda term: TERMS[term].name)
@pytest.mark.parametrize("model", ["OPENCV", "OPENCV_FISHEYE"])
def test_each_term_has_the_right_derivatives_and_is_undone_by_unprojection(model, term):
    _, rays, truth = at_the_truth(with_distortion(model), noise_px=0.0)
    change = 0.1 * prior_sigmas(truth.intrinsics.size) * (np.arange(NUM_TERMS) == term)
    free = replace(truth.intrinsics, terms=truth.intrinsics.terms + change, prior_sigma=change)
    state = replace(truth, intrinsics=free)
    misses = state.residuals(rays)
    assert np.abs(misses).max() > 1e-5
    np.testing.assert_allclose(free.unproject(rays.view, rays.xy + misses), rays.rays, atol=1e-9)

    # At the best points, the right side is the gradient of half the cost, by the poses and by the term.
    bundle = Bundle(rays.with_intrinsics(free))
    squares = BundleOptions(HUBER, scale_px=1e9, noise_px=0.0)
    noisy = Bundle(replace(bundle.rays, xy=rays.xy + misses + _orthogonal_noise(state, rays)))
    rhs = noisy.reduce(state, squares).rhs.ravel()
    for unknown in (*range(6), bundle.layout.terms[0, term]):
        nudge = 1e-6 * (np.arange(len(rhs)) == unknown)
        ahead, behind = (np.square(noisy.moved(state, step).residuals(noisy.rays)).sum() for step in (nudge, -nudge))
        assert rhs[unknown] == pytest.approx((behind - ahead) / 4e-6, rel=1e-4, abs=1e-4)


def _orthogonal_noise(state, rays):
    """Errors (num_obs, 2) that no move of the points can lessen."""

    def residuals(shift):
        return replace(state, points=state.points + shift).residuals(rays)

    by_point = np.stack([residuals(nudge) - residuals(-nudge) for nudge in 1e-6 * np.eye(3, 4)], axis=2)
    noise = np.random.default_rng(0).normal(size=(rays.num_obs, 2))
    for track in range(rays.num_tracks):
        own = by_point[rays.track == track].reshape(-1, 3)
        noise[rays.track == track] -= (own @ np.linalg.pinv(own) @ noise[rays.track == track].ravel()).reshape(-1, 2)
    return noise
