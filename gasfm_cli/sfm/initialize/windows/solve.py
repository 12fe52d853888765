"""Take a window from the network's prediction to a minimum of its reprojection error."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.triangulation import Structure, triangulate
from gasfm_cli.network.predictor import Predicted
from gasfm_cli.optim.ray_solver import Solution, Solver, SolverOptions
from gasfm_cli.optim.residuals import CAUCHY, HUBER, OBJECT, RAY
from gasfm_cli.scene import Poses
from gasfm_cli.sfm.initialize.windows.plan import Window
from gasfm_cli.sfm.model import Origin

POSITIONS = SolverOptions(OBJECT, HUBER, 1e12, max_iterations=1, tolerance=0.0, damping=1e-9, fixed="rotations")
DESCENT = SolverOptions(RAY, HUBER, 4.0, max_iterations=20, tolerance=3e-3, damping=1e-4)
TWIN_TRIAL = replace(DESCENT, max_iterations=4)
POLISH = SolverOptions(RAY, CAUCHY, 2.0, max_iterations=8, tolerance=3e-3)
CLEAR_WIN = 3.0  # a start whose cost is this many times lower needs no comparison on all tracks
MIN_WINDOW_INLIERS = 5
SUSPECT_SCORE = 0.5  # an observation with a higher outlier score has no weight in the descent
SURE_CHANCE = 0.02  # of the twin, under which it need not be tried


@dataclass(frozen=True, eq=False)
class SolvedWindow:
    window: Window
    poses: Poses
    structure: Structure
    cost: float  # the mean squared error, each cut off at the inlier threshold
    origin: Origin
    outlier_scores: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the network's, of the core

    @property
    def inlier_share(self) -> float:
        return float(self.structure.inliers.mean())

    @property
    def fitting(self) -> np.ndarray:
        """Which of the window's views fit it."""
        rays = self.window.rays
        inliers = rays.per_view(self.structure.inliers)
        return inliers >= np.maximum(MIN_WINDOW_INLIERS, 0.5 * np.bincount(rays.view, minlength=rays.num_views))


def positions_for(solver: Solver, rotations: np.ndarray) -> Solution:
    """Centres and points for known rotations, from nothing."""
    points = np.zeros((solver.rays.num_tracks, 4))
    points[:, 3] = 1
    return solver.solve(
        Solution(np.concatenate([rotations, np.zeros((len(rotations), 3, 1))], axis=2), points), POSITIONS
    )


def mean_rays(rays: Rays) -> np.ndarray:  # (num_views, 3)
    sums = np.stack([np.bincount(rays.view, axis, rays.num_views) for axis in rays.rays.T], axis=1)
    return sums / np.maximum(np.bincount(rays.view, minlength=rays.num_views), 1)[:, None]


def mirrored(rays: Rays, rotations: np.ndarray) -> np.ndarray:
    """The rotations of the depth-reversed twin: F R F, where each F reflects along a mean ray."""

    def reflection(normals: np.ndarray) -> np.ndarray:
        return np.eye(3) - 2 * normals[..., :, None] * normals[..., None, :] / (normals**2).sum(-1)[..., None, None]

    normals = mean_rays(rays) + np.array([0, 0, 1e-9])  # for a view with none
    return reflection(normals) @ rotations @ reflection(np.array([0.0, 0.0, 1.0]))


def truncated_cost(structure: Structure, max_error_px: float) -> float:
    return float(np.square(np.where(structure.inliers, structure.errors_px, max_error_px)).mean())


def mean_error_px(structure: Structure, max_error_px: float) -> float:
    """With outliers at the threshold. Unlike the squared error, it is not swamped by a few of them."""
    return float(np.where(structure.inliers, structure.errors_px, max_error_px).mean())


def polish(window: Window, cameras: np.ndarray, origin: Origin, max_error_px: float) -> SolvedWindow:
    """Bring in all of the window's tracks, and let go of outliers."""
    rays, rough = window.rays, triangulate(window.rays, Poses.from_matrices(cameras), 4 * max_error_px)
    solution = Solver(rays.select(rough.inliers)).solve(Solution(cameras, rough.points), POLISH)
    poses = Poses.from_matrices(solution.cameras)
    structure = triangulate(rays, poses, max_error_px)
    return SolvedWindow(window, poses, structure, truncated_cost(structure, max_error_px), origin)


def _unsuspected(core: Rays, outlier_scores: np.ndarray) -> Rays:
    keep = core.shared(outlier_scores < SUSPECT_SCORE)
    return core if keep.all() else core.select(keep)


def _from_twin(solver: Solver, solved: Solution) -> Solution:
    """A twin that is right fits within a few steps. A wrong one would crawl on for many, so it is given up."""
    twin = solver.solve(positions_for(solver, mirrored(solver.rays, solved.cameras[:, :, :3])), TWIN_TRIAL)
    return twin if twin.cost > CLEAR_WIN * solved.cost else solver.solve(twin, DESCENT)


def solve_window(window: Window, predicted: Predicted, max_error_px: float, twin: bool = True) -> SolvedWindow:
    """Descend from the prediction and again from its result's twin, and keep the better."""
    solver = Solver(_unsuspected(window.core, predicted.outlier_scores))
    starts = {Origin.NETWORK: solver.solve(predicted.solution, DESCENT)}
    if twin:
        starts[Origin.MIRRORED] = _from_twin(solver, starts[Origin.NETWORK])
    lowest = min(start.cost for start in starts.values())
    results = [
        polish(window, s.cameras, origin, max_error_px)
        for origin, s in starts.items()
        if not s.cost > CLEAR_WIN * lowest
    ]
    best = min(results, key=lambda result: result.cost * (1 if result.origin == Origin.NETWORK else 1.02))
    return replace(best, outlier_scores=predicted.outlier_scores)
