"""Join settled windows into one frame: rotations by averaging, then positions from the rays."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.averaging import RelativeRotations, average_rotations
from gasfm_cli.geometry.covisibility import skeleton
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.solver import Solver
from gasfm_cli.reconstruction.windows.settle import DESCENT, Settled, positions_for
from gasfm_cli.scene import Poses

MIN_SHARED_INLIERS = 4  # for a pair of views in a window to count
MAX_DISAGREEMENT = np.radians(8)  # of such a pair with the averaged rotations
MAX_OBS, SKELETON_TRACKS = 300_000, 40  # past the first, conjugate gradients dominate, and a view keeps the second


def _edges(settled: Settled) -> tuple[np.ndarray, ...]:
    """Each pair's views, relative rotation and weight: its shared inliers over the window's squared error."""
    rays, inliers, fitting = settled.window.rays, settled.structure.inliers, settled.fitting
    seen = np.zeros((rays.num_views, rays.num_tracks))
    seen[rays.view, rays.track] = inliers & fitting[rays.view]
    shared = np.triu(seen @ seen.T, 1)
    a, b = np.nonzero(shared >= MIN_SHARED_INLIERS)
    rotations, views = settled.poses.rotations, settled.window.views
    return views[a], views[b], rotations[b] @ rotations[a].transpose(0, 2, 1), shared[a, b] / (settled.cost + 0.1)


def join_windows(rays: Rays, windows: list[Settled]) -> Poses:
    """Poses for the largest set of views that the windows link."""
    per_window = [_edges(settled) for settled in windows]
    if not sum(len(edges[0]) for edges in per_window):
        return Poses.unknown(rays.num_views)
    edges = RelativeRotations(*map(np.concatenate, zip(*per_window, strict=True)))
    rotations, labels = average_rotations(edges, rays.num_views)
    agrees = so3.angle(edges.gaps(rotations)) < MAX_DISAGREEMENT
    agrees &= labels[edges.first] == np.bincount(labels).argmax()
    trusted, per_edge = np.zeros(rays.num_obs, bool), np.split(agrees, np.cumsum([len(e[0]) for e in per_window])[:-1])
    for settled, (first, second, _, _), good in zip(windows, per_window, per_edge, strict=True):
        window = settled.window
        views = np.isin(window.views, np.concatenate([first[good], second[good]]))
        trusted[window.obs[window.rays.shared(settled.structure.inliers & views[window.rays.view])]] = True
    if not trusted.any():
        return Poses.unknown(rays.num_views)
    obs = np.flatnonzero(trusted)
    if len(obs) > MAX_OBS:
        obs = obs[skeleton(rays.select(trusted), SKELETON_TRACKS)]
    solver = Solver(rays.compact(obs, np.arange(rays.num_views)))
    solution = solver.solve(positions_for(solver, rotations), replace(DESCENT, max_iterations=4, fixed="rotations"))
    solution = solver.solve(solution, replace(DESCENT, tolerance=1e-2))
    return Poses.from_matrices(solution.cameras).only(rays.per_view(trusted) > 0)
