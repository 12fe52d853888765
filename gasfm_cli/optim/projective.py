"""Projective cameras: bundle adjustment on the ray solver, resection, and a start from two views.

Cameras are (num_views, 3, 4), NaN where unknown; rays are normalised per view.
"""

from __future__ import annotations

import numpy as np

from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.triangulation import reprojection_errors_px, triangulate_dlt
from gasfm_cli.optim.ray_solver import Solution, Solver, SolverOptions
from gasfm_cli.optim.residuals import HUBER, PLANE

MIN_RESECTION_POINTS = 8


def has_camera(cameras: np.ndarray) -> np.ndarray:
    return np.isfinite(cameras).all(axis=(1, 2))


def _unit(arrays: np.ndarray) -> np.ndarray:
    return arrays / np.sqrt(np.square(arrays).sum(axis=tuple(range(1, arrays.ndim)), keepdims=True) + 1e-300)


def conditioned(cameras: np.ndarray) -> np.ndarray:
    """The same cameras in the projective frame where their columns are orthogonal, which suits damping and the DLT."""
    known = _unit(cameras[has_camera(cameras)]).reshape(-1, 4)
    values, vectors = np.linalg.eigh(known.T @ known)
    return _unit(cameras @ vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1])))


def _options(huber_px: float, max_iterations: int = 0, tolerance: float = 0.0) -> SolverOptions:
    return SolverOptions(PLANE, HUBER, huber_px, max_iterations, tolerance, damping=1e-6)


def triangulate_projective(rays: Rays, cameras: np.ndarray, keep: np.ndarray, huber_px: float | None) -> Solution:
    """Points from the observations `keep`: by the DLT and then, given `huber_px`, at their least error."""
    used = rays.select(rays.shared(keep & has_camera(cameras)[rays.view]))
    points = triangulate_dlt(used, cameras)
    if huber_px is None or not used.num_obs:
        return Solution(cameras, points)
    return Solver(used).solve_points(cameras, points, _options(huber_px), 20)


def adjust_projective(
    rays: Rays, cameras: np.ndarray, keep: np.ndarray, huber_px: float, max_iterations: int, tolerance: float
) -> Solution:
    """Triangulation by the DLT, then bundle adjustment, on the observations `keep`."""
    used, cameras = rays.select(rays.shared(keep & has_camera(cameras)[rays.view])), conditioned(cameras)
    start = Solution(cameras, triangulate_dlt(used, cameras))
    return Solver(used).solve(start, _options(huber_px, max_iterations, tolerance)) if used.num_obs else start


def errors_of(rays: Rays, solution: Solution) -> np.ndarray:
    return reprojection_errors_px(rays, solution.cameras, solution.points)


def resect(rays: np.ndarray, points: np.ndarray, max_error: float, rng: np.random.Generator) -> tuple[np.ndarray, int]:
    """A camera for `rays` (n, 3) of `points` (n, 4) by the DLT within RANSAC, and its number of inliers."""
    rows = (np.cross(np.eye(3), rays[:, None])[:, :2, :, None] * points[:, None, None]).reshape(-1, 2, 12)
    image = rays[:, :2] / rays[:, 2:]

    def fit(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        flat = rows[chosen].reshape(-1, 12)
        camera = np.linalg.eigh(flat.T @ flat)[1][:, 0].reshape(3, 4)
        local = points @ camera.T
        with np.errstate(all="ignore"):
            return camera, np.linalg.norm(local[:, :2] / local[:, 2:] - image, axis=1) < max_error

    best = fit(np.arange(len(rays)))
    for _ in range(200):
        if best[1].mean() > 0.9:
            break
        trial = fit(rng.choice(len(rays), MIN_RESECTION_POINTS - 1, replace=False))
        if trial[1].sum() > best[1].sum():
            best = max(trial, fit(trial[1]), key=lambda result: result[1].sum())
    return best[0], int(best[1].sum())


def cameras_from_fundamental(fundamental: np.ndarray) -> np.ndarray:
    """[I | 0] and [[e]x F | e], for x2^T F x1 = 0."""
    fundamental = fundamental / np.linalg.norm(fundamental)
    epipole = np.linalg.svd(fundamental)[0][:, 2]
    return np.stack([np.eye(3, 4), np.column_stack([np.cross(np.eye(3), epipole) @ fundamental, epipole])])
