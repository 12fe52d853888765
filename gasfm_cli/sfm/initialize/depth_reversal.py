"""The depth-reversed twin of a whole model. Only perspective tells the two apart, and long lenses show little."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.rotations import errors_deg
from gasfm_cli.geometry.view_graph.covisibility import skeleton
from gasfm_cli.optim.ray_solver import Solution, Solver, SolverOptions
from gasfm_cli.scene import Poses
from gasfm_cli.sfm.initialize.findings import REVERSIBLE_DEPTH
from gasfm_cli.sfm.initialize.windows.solve import DESCENT, mean_rays, mirrored, positions_for
from gasfm_cli.sfm.model import Model, Origin
from gasfm_cli.sfm.register.repair import register_remaining

log = logging.getLogger(__name__)

WEAK_PERSPECTIVE = 6  # times the inlier threshold
MIN_SPREAD_DEG = 0.1  # in narrower views the solver stops short of the minima, so their costs cannot be compared
DISTINCT_DEG = 1.0  # a twin that ends closer than this has fallen back into the model
TIE = 6.0  # a difference in chi-square that makes one of the two 20 times as likely
TRACKS_PER_VIEW = 300
CONVERGE = replace(DESCENT, max_iterations=40, tolerance=1e-5)
QUICK_TRACKS, QUICK = 40, replace(DESCENT, tolerance=1e-3)
CLEAR_LOSS = 4.0  # a twin that ends a quick descent with this many times the cost is no rival
MANY_VIEWS = 100  # with more, the few tracks of the quick descent mostly decide, once both have converged
CLEAR_CHI_SQUARE = 100 * TIE


def _perspective(rays: Rays) -> tuple[float, float]:
    """The spread of the median view's rays in degrees, and about how many pixels perspective moves them."""
    seen = np.diff(rays.by_view[0]) > 0
    squared = np.maximum(2 * (1 - np.linalg.norm(mean_rays(rays), axis=1)), 0)[seen]
    return float(np.degrees(np.median(squared) ** 0.5)), float(np.median(squared * rays.focal_px[seen]))


def _both(model: Model, per_view: int, options: SolverOptions) -> tuple[Rays, Solution, Solution]:
    """A few tracks per view, and the minima that the model and its twin reach on them."""
    inliers = model.observations.select(model.structure.inliers)
    keep = skeleton(inliers, per_view)
    few = inliers.compact(np.flatnonzero(keep), np.arange(inliers.num_views))
    solver, points = Solver(few), model.structure.points[np.unique(inliers.track[keep])]
    own = solver.solve(Solution(model.poses.cam_from_world, points), options)
    return few, own, solver.solve(positions_for(solver, mirrored(few, model.poses.rotations)), options)


def _twin_gain(few: Rays, own: Solution, twin: Solution, num_posed: int) -> float:
    """By how much the twin lowers chi-square."""
    freedom = 2 * few.num_obs - 3 * few.num_tracks - 6 * num_posed
    return float(freedom * (own.cost - twin.cost) / (min(own.cost, twin.cost) + 1e-12))


def better_of_twins(model: Model, max_error_px: float, seed: int) -> Model:
    """The model or its twin. If the two fit equally well, it has the finding REVERSIBLE_DEPTH."""
    rays, trusted = model.observations, model.poses.registered
    spread_deg, perspective_px = _perspective(rays)
    if trusted.sum() < 3 or perspective_px > WEAK_PERSPECTIVE * max_error_px:
        return model
    if spread_deg < MIN_SPREAD_DEG:
        return model.with_findings(REVERSIBLE_DEPTH())
    _, own, twin = _both(model, QUICK_TRACKS, QUICK)
    if twin.cost > CLEAR_LOSS * own.cost:
        return model
    num_posed = model.num_registered
    if num_posed > MANY_VIEWS and _twin_gain(*_both(model, QUICK_TRACKS, CONVERGE), num_posed) < -CLEAR_CHI_SQUARE:
        return model
    few, own, twin = _both(model, TRACKS_PER_VIEW, CONVERGE)
    poses = Poses.from_matrices(twin.cameras).only(trusted)
    if not errors_deg(poses.rotations[trusted], own.cameras[trusted, :, :3]).mean() > DISTINCT_DEG:
        return model
    gain = _twin_gain(few, own, twin, num_posed)
    log.info("The views show little perspective. Reversing the depth changes chi-square by %+.1f.", -gain)
    if gain > 0:
        model = replace(model, origins=np.where(trusted, Origin.MIRRORED, model.origins))
        model = register_remaining(model, poses, max_error_px, seed)
    return model.with_findings(REVERSIBLE_DEPTH()) if abs(gain) < TIE else model
