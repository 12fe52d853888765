import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.triangulation import triangulate, triangulate_dlt
from gasfm_cli.geometry.unprojection import unproject
from gasfm_cli.geometry.view_graph.covisibility import components, window_obs
from gasfm_cli.geometry.view_graph.rotation_averaging import RelativeRotations, average_rotations
from gasfm_cli.geometry.view_graph.track_building import join_matches
from gasfm_cli.optim.ray_solver import Solution, Solver, SolverOptions
from gasfm_cli.optim.residuals import HUBER, OBJECT, PLANE, RAY, by_camera, by_point, point_axis, project, residual
from gasfm_cli.optim.schur import move_cameras
from gasfm_cli.optim.skyline import Envelope, factorize, substitute
from gasfm_cli.scene import Poses
from tests.scenes import arc, cloud, observe

MODES = [(OBJECT, False), (RAY, False), (PLANE, False), (PLANE, True)]


def plain(function):
    """An inlined helper as ordinary Python, with the helpers that it calls."""
    scope = {
        name: plain_or_same(value, function)
        for name, value in function.py_func.__globals__.items()
        if name in function.py_func.__code__.co_names
    }
    return type(function.py_func)(function.py_func.__code__, scope | {"__builtins__": __builtins__})


def plain_or_same(value, caller):
    return plain(value) if hasattr(value, "py_func") and value is not caller else value


def problem(projective, num_views=4, num_points=12):
    poses, points = arc(num_views), cloud(num_points)
    homogeneous = np.column_stack([points + 0.01 * cloud(num_points, seed=1), np.ones(num_points)])
    if projective:
        homogeneous /= np.linalg.norm(homogeneous, axis=1, keepdims=True)
    return unproject(observe(poses, points, noise_px=2)), Solution(poses.cam_from_world, homogeneous)


def linearized(kind, projective, rays, state, obs, cameras=None, point=None):
    """One observation's residual, and its analytic derivatives by its camera and its point."""
    cameras, i = state.cameras if cameras is None else cameras, rays.view[obs]
    x = tuple(state.points[rays.track[obs]] if point is None else point)
    y, camera_jacobian = plain(project)(cameras, i, x), np.zeros((3, 12 if projective else 6))
    r, g = plain(residual)(kind, y, tuple(rays.rays[obs]), rays.focal_px[i], projective)
    plain(by_camera)(y, x, g, projective, camera_jacobian)
    return np.array(r), camera_jacobian, np.array(plain(by_point)(cameras, i, x, g, projective))


@pytest.mark.parametrize(("kind", "projective"), MODES)
def test_jacobians_match_finite_differences(kind, projective):
    (rays, state), h, n = problem(projective), 1e-6, 12 if projective else 6
    for obs in (0, 7, 22):
        _, camera_jacobian, point_jacobian = linearized(kind, projective, rays, state, obs)
        for k in range(n):
            step = h * np.eye(n * rays.num_views)[n * rays.view[obs] + k]
            moved = [move_cameras(state.cameras, sign * step, np.arange(rays.num_views)) for sign in (1, -1)]
            ahead, behind = (linearized(kind, projective, rays, state, obs, cameras)[0] for cameras in moved)
            np.testing.assert_allclose(camera_jacobian[:, k], (ahead - behind) / (2 * h), atol=1e-4)
        x = state.points[rays.track[obs]]
        for k in range(3):
            axis = h * np.array(plain(point_axis)(tuple(x), k, projective))
            ahead, behind = (
                linearized(kind, projective, rays, state, obs, point=x + sign * axis)[0] for sign in (1, -1)
            )
            np.testing.assert_allclose(point_jacobian[:, k], (ahead - behind) / (2 * h), atol=1e-4)


@pytest.mark.parametrize("iterative", [False, True])
@pytest.mark.parametrize(("kind", "projective"), MODES)
def test_schur_step_equals_dense_step(kind, projective, iterative, monkeypatch):
    monkeypatch.setattr("gasfm_cli.optim.levenberg_marquardt.CG_TOLERANCE", 1e-20)
    (rays, state), n, options = problem(projective), 12 if projective else 6, SolverOptions(kind, HUBER, 3.0)
    size = n * rays.num_views
    jacobian, residuals = np.zeros((rays.num_obs, 3, size + 3 * rays.num_tracks)), np.zeros((rays.num_obs, 3))
    for obs, (i, j) in enumerate(zip(rays.view, rays.track, strict=True)):
        r, camera_jacobian, point_jacobian = linearized(kind, projective, rays, state, obs)
        root = min(1, 3 / np.linalg.norm(r)) ** 0.5
        residuals[obs], jacobian[obs, :, n * i : n * i + n] = root * r, root * camera_jacobian
        jacobian[obs, :, size + 3 * j : size + 3 * j + 3] = root * point_jacobian
    jacobian, solver = jacobian.reshape(3 * rays.num_obs, -1), Solver(rays, projective, iterative)
    matrix, rhs, scale = solver.reduce(state, options)
    normal = jacobian.T @ jacobian + np.diag(np.pad(0.05 * scale, (0, 3 * rays.num_tracks)))
    dense = np.linalg.solve(normal, -jacobian.T @ residuals.ravel())[:size]
    np.testing.assert_allclose(solver.step(matrix, rhs, 0.05 * scale), dense, atol=np.abs(dense).max() * 1e-6)


@pytest.mark.parametrize("block", [6, 12])
def test_skyline_solve_equals_dense_solve(block):
    rng, size = np.random.default_rng(0), 9 * block
    envelope = Envelope.of(np.arange(9), np.array([0, 0, 2, 1, 3, 0, 6, 4, 5]), block)
    rows, columns = np.nonzero(np.tri(size, dtype=bool) & (np.arange(size) >= envelope.first[:, None]))
    dense, values, rhs = np.zeros((size, size)), np.zeros(envelope.size), rng.normal(size=size)
    dense[rows, columns] = dense[columns, rows] = rng.normal(size=len(rows))
    values[envelope.origin[rows] + columns] = dense[rows, columns]
    assert not factorize(values.copy(), envelope.first, envelope.origin)
    values[envelope.origin + np.arange(size)] += 30
    assert factorize(values, envelope.first, envelope.origin)
    expected = np.linalg.solve(dense + 30 * np.eye(size), rhs)
    np.testing.assert_allclose(substitute(values, envelope.first, envelope.origin, rhs, False), expected, atol=1e-12)


@pytest.mark.parametrize("stride", [1, 7, 4_001])
def test_a_long_loop_is_factorised_at_a_linear_cost(stride):
    """Conjugate gradients would need thousands of iterations to go round it."""
    num_views, length = 20_000, 4
    track = np.repeat(np.arange(num_views), length)
    view = (track + np.tile(np.arange(length), num_views)) * stride % num_views
    rays = Rays(view, track, np.zeros((len(view), 3)), np.ones(num_views), num_views)
    solver = Solver(rays)
    assert len(solver.kept) == 0
    assert solver.envelope.factor_cost < 6 * num_views * (6 * 3 * length) ** 2 / 2


@pytest.mark.parametrize("iterative", [False, True])
def test_solver_recovers_disturbed_poses_of_a_shuffled_sequence(iterative):
    order = np.random.default_rng(0).permutation(120)
    poses, points = arc(120, 300)[order], cloud(1500)
    rays = unproject(observe(poses, points, noise_px=0, visible=np.abs(order[:, None] - np.arange(1500) % 120) < 6))
    assert Envelope.covisible(rays, 6).size < 0.3 * (6 * 120) ** 2 / 2
    disturbed = Poses(so3.exp(0.005 * cloud(120, 1)) @ poses.rotations, poses.centres + 0.02 * cloud(120, 2))
    start = Solution(disturbed.cam_from_world, np.column_stack([points, np.ones(1500)]))
    solution = Solver(rays, iterative=iterative).solve(start, SolverOptions(max_iterations=30))
    assert so3.errors_deg(solution.cameras[:, :, :3], poses.rotations).max() < 0.01


def test_triangulation_ignores_outliers_and_unposed_views():
    poses, points = arc(8), cloud(100)
    clean = unproject(observe(poses, points, noise_px=0))
    wrong = (clean.view == clean.track % 8) | (clean.view == 7)
    corrupted = Rays(
        clean.view,
        clean.track,
        np.where(wrong[:, None], np.roll(clean.rays, 40, axis=0), clean.rays),
        clean.focal_px,
        100,
    )
    structure = triangulate(corrupted, poses.only(np.arange(8) < 7), 1.0)
    np.testing.assert_allclose(structure.points[:, :3], points, atol=1e-6)
    np.testing.assert_array_equal(structure.inliers, ~wrong)
    exact = triangulate_dlt(clean, poses.cam_from_world)
    np.testing.assert_allclose(exact[:, :3] / exact[:, 3:], points, atol=1e-6)


@pytest.mark.parametrize("num_views", [30, 320])
def test_rotation_averaging_outvotes_wrong_edges(num_views):
    rng = np.random.default_rng(0)
    true = Rotation.random(num_views, rng=rng).as_matrix()
    first = np.repeat(np.arange(num_views), 6)
    second = (first + np.tile([1, 2, 3, 5, 8, 13], num_views)) % num_views
    wrong = rng.random(len(first)) < 0.1
    relative = (
        so3.exp(rng.normal(0, 0.3, (len(first), 3)) * wrong[:, None]) @ true[second] @ true[first].transpose(0, 2, 1)
    )
    rotations, labels = average_rotations(
        RelativeRotations(first, second, relative, rng.uniform(1, 2, len(first))), num_views
    )
    assert not labels.any()
    assert so3.errors_deg(rotations, true).max() < 0.1


def test_rotation_maps_agree_with_scipy():
    vectors = cloud(50)
    rotations = Rotation.from_rotvec(vectors)
    np.testing.assert_allclose(so3.exp(vectors), rotations.as_matrix(), atol=1e-12)
    np.testing.assert_allclose(so3.log(rotations.as_matrix()), vectors, atol=1e-12)
    np.testing.assert_allclose(
        so3.from_quaternions(3 * rotations.as_quat(scalar_first=True)), rotations.as_matrix(), atol=1e-12
    )


def test_window_keeps_the_few_tracks_that_link_two_groups():
    group = np.arange(400) % 2 == (np.arange(8) // 4)[:, None]
    group[:, :6] = np.isin(np.arange(8), (3, 4))[:, None]
    rays = unproject(observe(arc(8), cloud(400), visible=group))
    picked = set(rays.track[window_obs(rays, np.arange(8), 100, 0)])
    assert len(picked & set(range(6))) >= 5  # picking at random would give 1.5
    apart = rays.select(rays.track >= 6)
    assert [views.tolist() for views in components(apart.view, apart.track, 8)] == [[0, 1, 2, 3], [4, 5, 6, 7]]


def test_contradicting_matches_split_at_the_last_link():
    view_of_keypoint = np.array([0, 0, 1, 2, 3, 3])
    track, refused = join_matches(np.array([[0, 2], [1, 4], [2, 3], [3, 4]]), view_of_keypoint, 4)
    assert refused == 1
    assert track[0] == track[2] == track[3] != track[1] == track[4]
    assert track[5] == -1
