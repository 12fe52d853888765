"""Check poses, drop the doubtful ones, and register what is missing against the rest."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pycolmap

from gasfm_cli.geometry.camera.intrinsics import Observations
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.triangulation import triangulate
from gasfm_cli.geometry.view_graph.covisibility import skeleton
from gasfm_cli.optim.bundle.solver import Bundle, BundleOptions, Estimate
from gasfm_cli.optim.ray_solver import Solution, Solver, SolverOptions
from gasfm_cli.optim.residuals import CAUCHY, HUBER, RAY
from gasfm_cli.runtime.compiled import on_all_cores
from gasfm_cli.scene import Poses
from gasfm_cli.sfm.model import Model, Origin
from gasfm_cli.sfm.register.checks import (
    MIN_INLIER_SHARE,
    can_give_pose,
    check_poses,
    falls_short,
    needed_support,
)

SKELETON_TRACKS, MISFIT_TRACKS = 80, 20  # per view
WIDE_GATE = 6  # times the inlier threshold
MAX_IDLE_ROUNDS = 2
SUSPECT_SHARE = 0.85  # a view under this much of the median inlier share is registered afresh, once


def adjust(rays: Observations, poses: Poses, max_error_px: float) -> tuple[Observations, Poses]:
    """Bundle adjustment of the poses and the free lenses, on a skeleton of the observations that nearly fit.

    Some tracks that do not fit yet are always in it, and the loss is convex. Otherwise a view that
    far points hold roughly in place would lock out, as outliers, the near points that could correct it.
    """
    structure = triangulate(rays, poses, WIDE_GATE * max_error_px)
    near = rays.select(structure.inliers)
    misfit = np.zeros(rays.num_tracks, bool)
    misfit[near.track[structure.errors_px[structure.inliers] > max_error_px]] = True
    keep = skeleton(near, SKELETON_TRACKS)
    keep[misfit[near.track]] |= skeleton(near.select(misfit[near.track]), MISFIT_TRACKS)
    if not keep.any():
        return rays, poses
    bundle = Bundle(rays.subset(np.flatnonzero(structure.inliers)[keep]))
    estimate = Estimate(poses.cam_from_world, structure.points[np.unique(near.track[keep])], rays.intrinsics)
    for loss in (HUBER, CAUCHY):
        options = BundleOptions(loss, max_error_px / 2, noise_px=max_error_px / 4, max_iterations=15, tolerance=3e-3)
        estimate = bundle.solve(estimate, options)
    return rays.with_intrinsics(estimate.intrinsics), Poses.from_matrices(estimate.cameras)


def follow_keyframes(rays: Rays, poses: Poses, leader: np.ndarray, max_error_px: float) -> Poses:
    """Start each view at its keyframe's pose, and fit it to the keyframes' points."""
    follows = (leader != np.arange(rays.num_views)) & poses.registered[leader]
    if not follows.any():
        return poses
    structure = triangulate(rays, poses, 2 * max_error_px)
    solver = Solver(rays.select(follows[rays.view] & (structure.parallax_deg > 0)[rays.track]), iterative=True)
    solution = Solution(poses[leader].cam_from_world, structure.points)
    for scale in (16 * max_error_px, max_error_px):
        solution = solver.solve(solution, SolverOptions(RAY, CAUCHY, scale, 8, 1e-2, fixed="points"))
    return Poses.from_matrices(solution.cameras)


def absolute_pose(
    rays: Rays, obs: np.ndarray, points: np.ndarray, max_error_px: float, seed: int
) -> tuple[np.ndarray, int]:
    """`cam_from_world` for the view of the observations `obs`, and how many of them fit it."""
    obs = obs[rays.rays[obs, 2] > 0.1]
    if len(obs) < 4:
        return np.eye(3, 4), 0
    focal = rays.focal_px[rays.view[obs[0]]]
    camera = pycolmap.Camera(model="SIMPLE_PINHOLE", width=2, height=2, params=[focal, 0, 0])
    options = pycolmap.AbsolutePoseEstimationOptions()
    options.ransac.mergedict(
        {"max_error": max_error_px, "min_num_trials": 30, "max_num_trials": 1000, "random_seed": seed % 2**31}
    )
    xy = focal * rays.rays[obs, :2] / rays.rays[obs, 2:]
    result = pycolmap.estimate_absolute_pose(xy, points[rays.track[obs], :3], camera, options)
    return (np.eye(3, 4), 0) if result is None else (result["cam_from_world"].matrix(), result["num_inliers"])


def _register(model: Model, max_error_px: float, seed: int) -> Poses:
    """Absolute poses for the unposed views that see the most points."""
    rays, poses, structure = model.observations, model.poses, model.structure
    solid = can_give_pose(rays, structure)[rays.track]
    needed = needed_support(rays, model.checks.typical_share)
    visible = rays.per_view(solid) * ~poses.registered
    cameras = poses.cam_from_world

    def attempt(view_idx: int) -> bool:
        obs = rays.obs_of(view_idx)[solid[rays.obs_of(view_idx)]]
        obs = obs[:: len(obs) // 500 + 1]
        pose, inliers = absolute_pose(rays, obs, structure.points, 2 * max_error_px, seed)
        if found := inliers >= max(needed[view_idx], 0.7 * MIN_INLIER_SHARE * len(obs)):
            cameras[view_idx] = pose
        return bool(found)

    while (visible >= needed).any():  # the best placed views first; the others only if none of those succeeds
        views = np.flatnonzero((visible >= needed) & (visible >= min(0.3 * visible[visible >= needed].max(), 100)))
        if any(on_all_cores(attempt, views.tolist())):
            break
        visible[views] = 0
    return Poses.from_matrices(cameras)


def _size(model: Model) -> tuple[int, int]:
    return model.num_registered, int(model.structure.inliers.sum())


def register_remaining(model: Model, poses: Poses, max_error_px: float, seed: int) -> Model:
    """From `poses`, alternate adjustment, checks and registration until every view passes or nothing is gained."""
    best: Model | None = None
    idle_rounds = 0
    may_redo_suspects = True
    while True:
        observations, poses = adjust(model.observations, poses, max_error_px)
        model = check_poses(replace(model, observations=observations), poses, max_error_px)
        idle_rounds = 0 if best is None or model.num_registered > best.num_registered else idle_rounds + 1
        best = model if best is None else max(best, model, key=_size)
        posed, share = model.poses.registered, model.checks.inlier_share
        if not posed.any() or idle_rounds >= MAX_IDLE_ROUNDS:
            return best
        suspect = posed & falls_short(observations, share, float(np.median(share[posed])), SUSPECT_SHARE)
        if may_redo_suspects and suspect.any():
            may_redo_suspects = False
            model = model.with_poses(model.poses.only(~suspect), max_error_px)
        poses = _register(model, max_error_px, seed + idle_rounds)
        added = poses.registered & ~model.poses.registered
        if not added.any():
            return best
        model = replace(model, origins=np.where(added, Origin.ABSOLUTE_POSE, model.origins))
