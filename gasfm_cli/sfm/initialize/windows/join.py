"""Join solved windows into one frame: rotations by averaging, then positions from the rays."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.view_graph.covisibility import skeleton
from gasfm_cli.geometry.view_graph.rotation_averaging import RelativeRotations, average_rotations
from gasfm_cli.optim.ray_solver import Solver
from gasfm_cli.scene import Poses
from gasfm_cli.sfm.initialize.windows.solve import DESCENT, SolvedWindow, positions_for

MIN_SHARED_INLIERS = 4  # for a pair of views in a window to count
MAX_DISAGREEMENT = np.radians(8)  # of such a pair with the averaged rotations
MAX_OBS, SKELETON_TRACKS = 300_000, 40  # past the first, conjugate gradients dominate, and a view keeps the second


def _edges(solved: SolvedWindow) -> tuple[np.ndarray, ...]:
    """Each pair's views, relative rotation and weight: its shared inliers over the window's squared error."""
    rays, inliers, fitting = solved.window.rays, solved.structure.inliers, solved.fitting
    seen = np.zeros((rays.num_views, rays.num_tracks))
    seen[rays.view, rays.track] = inliers & fitting[rays.view]
    shared = np.triu(seen @ seen.T, 1)
    a, b = np.nonzero(shared >= MIN_SHARED_INLIERS)
    rotations, views = solved.poses.rotations, solved.window.views
    return views[a], views[b], rotations[b] @ rotations[a].transpose(0, 2, 1), shared[a, b] / (solved.cost + 0.1)


def join_windows(rays: Rays, windows: list[SolvedWindow]) -> Poses:
    """Poses for the largest set of views that the windows link."""
    per_window = [_edges(solved) for solved in windows]
    if not sum(len(edges[0]) for edges in per_window):
        return Poses.unknown(rays.num_views)
    edges = RelativeRotations(*map(np.concatenate, zip(*per_window, strict=True)))
    rotations, labels = average_rotations(edges, rays.num_views)
    agrees = so3.angle(edges.gaps(rotations)) < MAX_DISAGREEMENT
    agrees &= labels[edges.first] == np.bincount(labels).argmax()
    trusted, per_edge = np.zeros(rays.num_obs, bool), np.split(agrees, np.cumsum([len(e[0]) for e in per_window])[:-1])
    for solved, (first, second, _, _), good in zip(windows, per_window, per_edge, strict=True):
        window = solved.window
        views = np.isin(window.views, np.concatenate([first[good], second[good]]))
        trusted[window.obs[window.rays.shared(solved.structure.inliers & views[window.rays.view])]] = True
    if not trusted.any():
        return Poses.unknown(rays.num_views)
    obs = np.flatnonzero(trusted)
    if len(obs) > MAX_OBS:
        obs = obs[skeleton(rays.select(trusted), SKELETON_TRACKS)]
    solver = Solver(rays.compact(obs, np.arange(rays.num_views)))
    solution = solver.solve(positions_for(solver, rotations), replace(DESCENT, max_iterations=4, fixed="rotations"))
    solution = solver.solve(solution, replace(DESCENT, tolerance=1e-2))
    return Poses.from_matrices(solution.cameras).only(rays.per_view(trusted) > 0)
