import numpy as np
import pytest

from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.unprojection import unproject
from gasfm_cli.optim.ray_solver import Solution, Solver, SolverOptions
from gasfm_cli.optim.residuals import DEPTH_PULL, HUBER, OBJECT, PLANE, RAY
from gasfm_cli.optim.steps import move_cameras
from gasfm_cli.scene import Poses
from tests.scenes import arc, cloud, observe


def residuals(kind, rays, cameras, points):
    """(num_obs, 3) by the formulas in `residuals.py`."""
    y, b = np.einsum("kab,kb->ka", cameras[rays.view], points[rays.track]), rays.rays
    along = (y * b).sum(axis=1, keepdims=True)
    gaps = {
        OBJECT: y - along * b + DEPTH_PULL * (along - 1) * b,
        RAY: y / np.linalg.norm(y, axis=1, keepdims=True) - b,
        PLANE: y / y[:, 2:] - b / b[:, 2:],
    }
    return rays.focal_px[rays.view, None] * gaps[kind]


@pytest.mark.parametrize("iterative", [False, True])
@pytest.mark.parametrize("fixed", ["nothing", "points"])
@pytest.mark.parametrize("kind", [OBJECT, RAY, PLANE])
def test_step_equals_that_of_finite_differences(kind, fixed, iterative, monkeypatch):
    monkeypatch.setattr("gasfm_cli.optim.linear.conjugate_gradients.CG_TOLERANCE", 1e-20)
    poses, points = arc(4), np.column_stack([cloud(12) + 0.01 * cloud(12, seed=1), np.ones(12)])
    rays = unproject(observe(poses, cloud(12), noise_px=2))
    if kind == PLANE:
        points /= np.linalg.norm(points, axis=1, keepdims=True)
    size = (12 if kind == PLANE else 6) * rays.num_views
    at_start = residuals(kind, rays, poses.cam_from_world, points)
    roots = np.minimum(1, 3 / np.linalg.norm(at_start, axis=1, keepdims=True)) ** 0.5  # of Huber's weights

    def weighted(change):
        cameras = move_cameras(poses.cam_from_world, change[:size], np.arange(rays.num_views))
        moved = points + np.pad(change[size:].reshape(-1, 3), ((0, 0), (0, 1)))
        return (roots * residuals(kind, rays, cameras, moved)).ravel()

    nudges = 1e-6 * np.eye(size if fixed == "points" else size + points[:, :3].size, size + points[:, :3].size)
    jacobian = np.array([weighted(nudge) - weighted(-nudge) for nudge in nudges]).T / 2e-6
    normal = jacobian.T @ jacobian
    damping = 0.05 * normal.diagonal() * (np.arange(len(normal)) < size)
    dense = np.linalg.solve(normal + np.diag(damping), -jacobian.T @ (roots * at_start).ravel())[:size]

    solver, options = Solver(rays, iterative), SolverOptions(kind, HUBER, scale_px=3.0, fixed=fixed)
    step = solver.step(solver.reduce(Solution(poses.cam_from_world, points), options), options, damping=0.05)
    np.testing.assert_allclose(step, dense, atol=np.abs(dense).max() * 1e-6)


@pytest.mark.parametrize("iterative", [False, True])
def test_solver_recovers_disturbed_poses_of_a_shuffled_sequence(iterative):
    order = np.random.default_rng(0).permutation(120)
    poses, points = arc(120, 300)[order], cloud(1500)
    rays = unproject(observe(poses, points, noise_px=0, visible=np.abs(order[:, None] - np.arange(1500) % 120) < 6))
    assert Solver(rays).complement(SolverOptions()).pattern.envelope.size < 0.3 * (6 * 120) ** 2 / 2
    disturbed = Poses(so3.exp(0.005 * cloud(120, 1)) @ poses.rotations, poses.centres + 0.02 * cloud(120, 2))
    start = Solution(disturbed.cam_from_world, np.column_stack([points, np.ones(1500)]))
    solution = Solver(rays, iterative=iterative).solve(start, SolverOptions(max_iterations=30))
    assert so3.errors_deg(solution.cameras[:, :, :3], poses.rotations).max() < 0.01
