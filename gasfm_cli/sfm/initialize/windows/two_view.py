"""pycolmap's two-view geometry: a filter for outliers, and a last resort for a start."""

from __future__ import annotations

import numpy as np
import pycolmap

from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.triangulation import triangulate
from gasfm_cli.geometry.view_graph.covisibility import neighbours
from gasfm_cli.optim.ray_solver import Solver
from gasfm_cli.runtime.compiled import on_all_cores
from gasfm_cli.scene import Poses
from gasfm_cli.sfm.initialize.windows.plan import cut_window
from gasfm_cli.sfm.initialize.windows.solve import DESCENT, SolvedWindow, mean_error_px, mirrored, polish, positions_for
from gasfm_cli.sfm.model import Origin

PAIRS_PER_VIEW = 4
MIN_PAIR_TRACKS = 15
MAX_PAIR_TRACKS = 250  # that RANSAC sees
AMBIGUITY_TRIALS = 10


def relative_pose(rays: Rays, a: int, b: int, max_error_px: float, seed: int) -> np.ndarray | None:
    """b_from_a (3, 4), or None if no pose fits a quarter of the shared tracks."""
    first, second = rays.pair(a, b)
    if len(first) < 6:
        return None
    some = np.random.default_rng([seed, a, b]).permutation(len(first))[:MAX_PAIR_TRACKS]
    options = pycolmap.RANSACOptions(
        max_error=0.5 * max_error_px / rays.focal_px[[a, b]].mean(),
        confidence=0.99,
        dyn_num_trials_multiplier=1.5,
        min_num_trials=20,
        max_num_trials=500,
        random_seed=seed % 2**31,
    )
    result = pycolmap.estimate_relative_pose(rays.rays[first[some]], rays.rays[second[some]], options)
    if result is None or result["num_inliers"] < max(0.25 * len(some), min(10, len(some))):
        return None
    return result["cam2_from_cam1"].matrix()


def verified(rays: Rays, max_error_px: float, seed: int) -> np.ndarray:
    """A mask of the observations that fit the epipolar geometry of their view and a close neighbour.

    A view with too few tracks for any test keeps them all.
    """
    near = neighbours(rays, PAIRS_PER_VIEW)
    views, ranks = np.nonzero(near.shared >= MIN_PAIR_TRACKS)
    pairs = np.unique(np.sort(np.stack([views, near.views[views, ranks]], axis=1), axis=1), axis=0).tolist()
    passed = (near.shared[:, 0] < MIN_PAIR_TRACKS)[rays.view]

    def test(pair: list[int]) -> None:
        pose = relative_pose(rays, pair[0], pair[1], max_error_px, seed)
        if pose is not None:
            first, second = rays.pair(*pair)
            essential = np.cross(np.eye(3), pose[:, 3]) @ pose[:, :3]
            lines, back = (
                np.einsum("ab,kb->ka", essential, rays.rays[first]),
                np.einsum("ab,ka->kb", essential, rays.rays[second]),
            )
            sampson = (lines * rays.rays[second]).sum(1) ** 2 / ((lines**2).sum(1) + (back**2).sum(1) + 1e-30)
            fits = sampson < (max_error_px / rays.focal_px[pair].mean()) ** 2
            passed[first[fits]] = passed[second[fits]] = True

    on_all_cores(test, pairs)
    return rays.shared(passed)


def solve_pair(rays: Rays, a: int, b: int, max_error_px: float, seed: int) -> list[SolvedWindow]:
    """The views a < b as a window with a start from RANSAC; an empty list if there is none."""
    pose = relative_pose(rays, a, b, max_error_px, seed)
    if pose is None:
        return []
    return [
        polish(cut_window(rays, np.array([a, b]), 0), np.stack([np.eye(3, 4), pose]), Origin.TWO_VIEW, max_error_px)
    ]


def pair_solutions(rays: Rays, a: int, b: int, max_error_px: float) -> list[SolvedWindow]:
    """The minima that RANSAC's poses for the views a < b, and their twins, lead to; the best first."""
    found = [solved for seed in range(AMBIGUITY_TRIALS) for solved in solve_pair(rays, a, b, max_error_px, seed)]
    for solved in found[:3]:
        window = solved.window
        solver = Solver(window.rays.select(solved.structure.inliers))
        twin = solver.solve(positions_for(solver, mirrored(window.rays, solved.poses.rotations)), DESCENT)
        found.append(polish(window, twin.cameras, Origin.MIRRORED, max_error_px))
    return sorted(found, key=lambda solved: mean_error_px(solved.structure, max_error_px))


def is_ambiguous(rays: Rays, a: int, b: int, poses: Poses, max_error_px: float) -> bool:
    """Whether a pose unlike that in `poses` explains the pair about as well, as one can for a plane."""

    def relative(pair: Poses) -> tuple[np.ndarray, np.ndarray]:
        baseline = pair.rotations[0] @ (pair.centres[1] - pair.centres[0])
        return pair.rotations[1] @ pair.rotations[0].T, baseline / (np.linalg.norm(baseline) + 1e-300)

    own = poses[np.array([a, b])]
    rotation, direction = relative(own)
    for rival in pair_solutions(rays, a, b, max_error_px):
        other_rotation, other_direction = relative(rival.poses)
        if so3.angle(rotation @ other_rotation.T) > np.radians(3) or direction @ other_direction < np.cos(
            np.radians(15)
        ):
            mine = triangulate(rival.window.rays, own, max_error_px)
            both = mine.inliers & rival.structure.inliers
            enough = rival.structure.inliers.sum() >= 0.93 * mine.inliers.sum()
            if enough and rival.structure.errors_px[both].sum() < 1.15 * mine.errors_px[both].sum() + 1e-3 * both.sum():
                return True
    return False
