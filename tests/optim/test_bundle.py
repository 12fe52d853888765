"""The solver that has lenses among its unknowns."""

from dataclasses import replace

import numpy as np
import pytest

from gasfm_cli.geometry.camera.projection import CX, CY, FOCAL, K1, P2
from gasfm_cli.geometry.unprojection import to_colmap, unproject
from gasfm_cli.io.base.cameras import MODEL_NAMES, guessed_camera
from gasfm_cli.optim.bundle.solver import Bundle, BundleOptions, Estimate
from gasfm_cli.optim.residuals import HUBER
from gasfm_cli.scene import Camera
from gasfm_cli.sfm.calibration.cameras import Calibration
from gasfm_cli.sfm.refine.noise import measure_noise, track_weights
from tests.scenes import PINHOLE, arc, cloud, observe

SQUARES = BundleOptions(HUBER, 1e9, noise_px=0.0)
LENSES = [
    Camera(1, "OPENCV", 1200, 900, (800, 820, 610, 440, -0.1, 0.03, 0.002, -0.001)),
    Camera(1, "OPENCV_FISHEYE", 1200, 900, (400, 405, 590, 460, -0.02, 0.01, 0.003, -0.001)),
    Camera(1, "EQUIRECTANGULAR", 2000, 1000, (2000, 1000)),
]


def at_the_truth(camera, num_views=5, num_points=30, noise_px=0.5):
    poses, points = arc(num_views, 70, 3.0), cloud(num_points, size=(1, 1, 0.8))
    tracks = observe(poses, points, camera, noise_px)
    rays = Calibration.of(tracks).measure(tracks)
    return (
        tracks,
        rays,
        Estimate(poses.cam_from_world, np.column_stack([points, np.ones(len(points))]), rays.intrinsics),
    )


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


@pytest.mark.parametrize("iterative", [False, True])
@pytest.mark.parametrize("camera", LENSES, ids=lambda camera: camera.model)
def test_step_equals_that_of_finite_differences(camera, iterative, monkeypatch):
    """Every term of two lenses, one of which also has terms per view, with weighted tracks."""
    monkeypatch.setattr("gasfm_cli.optim.levenberg_marquardt.CG_TOLERANCE", 1e-22)
    _, rays, state = at_the_truth(camera)
    one = state.intrinsics
    two = {name: np.repeat(getattr(one, name), 2, axis=0) for name in ("kind", "size", "terms", "prior_mean")}
    spread = np.repeat([np.arange(12) <= P2], 2, axis=0).astype(float)
    offset_sigma = np.array([[1.0, 1, 0, 0, 0, 0], [0, 0, 0, 0, 0, 0]])
    intrinsics = replace(one, of_view=np.array([0, 1, 0, 1, 1]), prior_sigma=spread, offset_sigma=offset_sigma, **two)
    say = np.random.default_rng(0).uniform(0.2, 1, rays.num_tracks)
    bundle, state = Bundle(rays.with_intrinsics(intrinsics), say, iterative), replace(state, intrinsics=intrinsics)

    def residuals(change):
        moved = bundle.moved(state, change[: 6 * bundle.layout.num_blocks])
        points = state.points + np.pad(change[6 * bundle.layout.num_blocks :].reshape(-1, 3), ((0, 0), (0, 1)))
        return (replace(moved, points=points).residuals(rays) * say[rays.track, None] ** 0.5).ravel()

    nudges = 1e-6 * np.eye(6 * bundle.layout.num_blocks + 3 * rays.num_tracks)
    jacobian = np.array([residuals(nudge) - residuals(-nudge) for nudge in nudges]).T / 2e-6
    normal = jacobian.T @ jacobian
    damping = np.where(np.arange(len(normal)) < 6 * bundle.layout.num_blocks, 1e-3 * normal.diagonal(), 0) + 1e-12
    dense = np.linalg.solve(normal + np.diag(damping), -jacobian.T @ residuals(0 * nudges[0]))

    inverse, rhs = bundle.system(bundle.reduce(state, SQUARES), state, SQUARES, 1e-3)
    scale = normal.diagonal()[: len(rhs)] ** 0.5  # a step's effect in pixels
    np.testing.assert_allclose(inverse(rhs) * scale, dense[: len(rhs)] * scale, atol=1e-3)
    assert np.abs(dense[: len(rhs)] * scale).max() > 0.1


def test_prior_holds_a_term_as_firmly_as_its_spread_says():
    _, rays, truth = at_the_truth(PINHOLE, 8, 200, noise_px=0.1)
    found = []
    for centre_spread in (1e-4, 1e4):
        spread, terms = np.zeros((1, 12)), truth.intrinsics.terms.copy()
        spread[0, [FOCAL, K1, CX, CY]] = 1, 1, centre_spread, centre_spread
        terms[0, [FOCAL, CX]] += 0.3, 20
        intrinsics = replace(truth.intrinsics, terms=terms, prior_mean=terms, prior_sigma=spread)
        options = BundleOptions(scale_px=50, noise_px=0.1, max_iterations=40, tolerance=1e-6)
        found.append(
            Bundle(rays.with_intrinsics(intrinsics))
            .solve(replace(truth, intrinsics=intrinsics), options)
            .intrinsics.table[0]
        )
    assert found[0][CX] == pytest.approx(620, abs=0.01)
    assert found[1][[FOCAL, CX]] == pytest.approx([1000, 600], abs=2)


@pytest.mark.parametrize(("degrees", "low", "high"), [(3, 1.0, 2.2), (1e6, 4.0, 12.0)])
def test_loss_is_scaled_to_the_noise_and_its_tails(degrees, low, high):
    rays, rng = at_the_truth(PINHOLE, 12, 400)[1], np.random.default_rng(0)
    errors = np.hypot(*rng.normal(0, 0.7, (2, rays.num_obs))) / (rng.chisquare(degrees, rays.num_obs) / degrees) ** 0.5
    noise = measure_noise(rays, errors)
    assert noise.sigma_px == pytest.approx(0.8, abs=0.1)
    assert low < noise.scale_px / noise.sigma_px < high


def test_two_view_tracks_count_only_where_a_view_needs_them():
    visible = np.ones((4, 700), bool)
    visible[3, :600], visible[2:, 600:650], visible[:2, 650:] = False, False, False
    tracks = observe(arc(4, 20), cloud(700, size=(1, 1, 1)), visible=visible)
    say = track_weights(unproject(tracks))
    assert (say[:600] == 1).all()
    assert (say[600:650] < 0.1).all()
    assert (say[650:] == 1).all()
