from dataclasses import replace

import numpy as np
import pytest

from gasfm_cli.geometry.camera.terms import (
    CX,
    CY,
    FOCAL,
    K1,
    NUM_TERMS,
    NUM_VIEW_TERMS,
)
from gasfm_cli.optim.bundle.solver import Bundle, BundleOptions
from gasfm_cli.optim.residuals import HUBER
from gasfm_cli.scene import Camera
from tests.optim.problems import at_the_truth
from tests.scenes import PINHOLE

SQUARES = BundleOptions(HUBER, 1e9, noise_px=0.0)
CAMERAS = [
    Camera(1, "OPENCV", 1200, 900, (800, 820, 610, 440, -0.1, 0.03, 0.002, -0.001)),
    Camera(1, "OPENCV_FISHEYE", 1200, 900, (400, 405, 590, 460, -0.02, 0.01, 0.003, -0.001)),
    Camera(1, "EQUIRECTANGULAR", 2000, 1000, (2000, 1000)),
]


@pytest.mark.parametrize("iterative", [False, True])
@pytest.mark.parametrize("camera", CAMERAS, ids=lambda camera: camera.model)
def test_step_equals_that_of_finite_differences(camera, iterative, monkeypatch):
    """Every term of two cameras, one of which also has terms per view, with weighted tracks."""
    monkeypatch.setattr("gasfm_cli.optim.linear.conjugate_gradients.CG_TOLERANCE", 1e-22)
    _, rays, state = at_the_truth(camera)
    one = state.intrinsics
    two = {name: np.repeat(getattr(one, name), 2, axis=0) for name in ("kind", "size", "terms", "prior_mean")}
    sigma = np.ones((2, NUM_TERMS))
    offset_sigma = np.zeros((2, NUM_VIEW_TERMS))
    offset_sigma[0, [FOCAL, K1]] = 1
    intrinsics = replace(one, of_view=np.array([0, 1, 0, 1, 1]), prior_sigma=sigma, offset_sigma=offset_sigma, **two)
    weights = np.random.default_rng(0).uniform(0.2, 1, rays.num_tracks)
    bundle, state = Bundle(rays.with_intrinsics(intrinsics), weights, iterative), replace(state, intrinsics=intrinsics)

    def residuals(change):
        moved = bundle.moved(state, change[: 6 * bundle.layout.num_blocks])
        points = state.points + np.pad(change[6 * bundle.layout.num_blocks :].reshape(-1, 3), ((0, 0), (0, 1)))
        return (replace(moved, points=points).residuals(rays) * weights[rays.track, None] ** 0.5).ravel()

    nudges = 1e-6 * np.eye(6 * bundle.layout.num_blocks + 3 * rays.num_tracks)
    jacobian = np.array([residuals(nudge) - residuals(-nudge) for nudge in nudges]).T / 2e-6
    normal = jacobian.T @ jacobian
    damping = np.where(np.arange(len(normal)) < 6 * bundle.layout.num_blocks, 1e-3 * normal.diagonal(), 0) + 1e-12
    dense = np.linalg.solve(normal + np.diag(damping), -jacobian.T @ residuals(0 * nudges[0]))

    inverse, rhs = bundle.system(bundle.reduce(state, SQUARES), state, SQUARES, 1e-3)
    scale = normal.diagonal()[: len(rhs)] ** 0.5  # a step's effect in pixels
    np.testing.assert_allclose(inverse(rhs) * scale, dense[: len(rhs)] * scale, atol=1e-3)
    assert np.abs(dense[: len(rhs)] * scale).max() > 0.1


def test_prior_holds_a_term_as_firmly_as_its_sigma_says():
    _, rays, truth = at_the_truth(PINHOLE, 8, 200, noise_px=0.1)
    found = []
    for centre_sigma in (1e-4, 1e4):
        sigma, terms = np.zeros((1, NUM_TERMS)), truth.intrinsics.terms.copy()
        sigma[0, [FOCAL, K1, CX, CY]] = 1, 1, centre_sigma, centre_sigma
        terms[0, [FOCAL, CX]] += 0.3, 20
        intrinsics = replace(truth.intrinsics, terms=terms, prior_mean=terms, prior_sigma=sigma)
        options = BundleOptions(scale_px=50, noise_px=0.1, max_iterations=40, tolerance=1e-6)
        found.append(
            Bundle(rays.with_intrinsics(intrinsics))
            .solve(replace(truth, intrinsics=intrinsics), options)
            .intrinsics.table[0]
        )
    assert found[0][CX] == pytest.approx(620, abs=0.01)
    assert found[1][[FOCAL, CX]] == pytest.approx([1000, 600], abs=2)
