"""Projective reconstruction: 3 x 4 cameras and homogeneous points, with no calibration."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pycolmap

from gasfm_cli.errors import ReconstructionError
from gasfm_cli.geometry.normalization import normalize_views, pixel_rays
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.triangulation import triangulate
from gasfm_cli.geometry.unprojection import to_colmap
from gasfm_cli.geometry.view_graph.covisibility import neighbours
from gasfm_cli.network.predictor import Predictor
from gasfm_cli.optim.projective import (
    MIN_RESECTION_POINTS,
    adjust_projective,
    cameras_from_fundamental,
    errors_of,
    has_camera,
    resect,
    triangulate_projective,
)
from gasfm_cli.optim.ray_solver import Solution
from gasfm_cli.paper import recipe
from gasfm_cli.paper.findings import NO_PROJECTIVE_FIT, NO_PROJECTIVE_START
from gasfm_cli.scene import NoModelError, Tracks
from gasfm_cli.sfm.calibration.cameras import Calibration
from gasfm_cli.sfm.context import Context
from gasfm_cli.sfm.initialize.first_calibration import first_calibration
from gasfm_cli.sfm.initialize.search import CLEAN_SHARE, search_poses
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.register.repair import WIDE_GATE

MIN_INLIERS, MIN_INLIER_SHARE = 10, 0.5  # per view; a projective camera has 11 unknowns, so it overfits easily
EUCLIDEAN_START, TWO_VIEW_START, NETWORK_START = (
    "Euclidean poses with an estimated focal length",
    "two-view geometry",
    "the projective network",
)


@dataclass(frozen=True, eq=False)
class ProjectiveModel:
    cameras: np.ndarray  # (num_views, 3, 4) in pixels, NaN where there is none
    points: np.ndarray  # (num_tracks, 4), NaN where there is none
    errors_px: np.ndarray  # (num_obs,), NaN where there is no camera or point
    start: str


class ProjectiveScene:
    """A scene in the normalised coordinates in which it is adjusted."""

    def __init__(self, tracks: Tracks, max_error_px: float) -> None:
        self.tracks, self.max_error_px = tracks, max_error_px
        self.rays, self.maps = normalize_views(pixel_rays(tracks), isotropic=True)
        self.everything = np.ones(tracks.num_obs, bool)

    def network_input(self) -> Rays:
        return recipe.whole_scene(normalize_views(pixel_rays(self.tracks))[0])

    def infer(self, predictor: Predictor) -> np.ndarray:
        maps = normalize_views(pixel_rays(self.tracks))[1]
        return self.maps @ np.linalg.inv(maps) @ predictor.predict([self.network_input()])[0].solution.cameras

    def adjust_twice(self, cameras: np.ndarray) -> Solution:
        """The paper's post-processing."""
        for _ in range(recipe.ROUNDS):
            solution = adjust_projective(
                self.rays, cameras, self.everything, recipe.HUBER_PX, recipe.MAX_ITERATIONS, 1e-6
            )
            cameras = solution.cameras
        return solution

    def fitting_views(self, solution: Solution) -> np.ndarray:
        rays = self.rays
        inliers = rays.per_view(rays.shared(errors_of(rays, solution) < self.max_error_px))
        testable = rays.per_view(rays.shared(has_camera(solution.cameras)[rays.view]))
        return inliers >= np.maximum(MIN_INLIERS, MIN_INLIER_SHARE * testable)

    def checked(self, solution: Solution, start: str) -> ProjectiveModel:
        """Without the views that fail the check. Raises ReconstructionError if most do."""
        fits = self.fitting_views(solution)
        if fits.sum() < max(2, has_camera(solution.cameras).sum() / 2):
            raise NoModelError(NO_PROJECTIVE_FIT(start=start, max_error_px=self.max_error_px))
        cameras = np.where(fits[:, None, None], solution.cameras, np.nan)
        supported = np.bincount(self.rays.track[fits[self.rays.view]], minlength=self.rays.num_tracks) >= 2
        solution = Solution(cameras, np.where(supported[:, None], solution.points, np.nan))
        return ProjectiveModel(
            np.linalg.inv(self.maps) @ cameras, solution.points, errors_of(self.rays, solution), start
        )

    def _take_back(self, solution: Solution, keep: np.ndarray) -> np.ndarray:
        """The observations that nearly fit: their track's point or, where it has none yet, a fresh one."""
        fresh = triangulate_projective(
            self.rays, solution.cameras, ~np.isin(self.rays.track, self.rays.track[keep]), 1.0
        )
        points = np.where(np.isnan(solution.points), fresh.points, solution.points)
        return self.rays.shared(
            errors_of(self.rays, Solution(solution.cameras, points)) < WIDE_GATE * self.max_error_px
        )

    def _add_views(self, solution: Solution, keep: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        rays, cameras = self.rays, solution.cameras.copy()
        known = np.isin(rays.track, rays.track[keep & has_camera(cameras)[rays.view]]) & ~np.isnan(
            solution.points[rays.track, 0]
        )
        visible = rays.per_view(known) * ~has_camera(cameras)
        for view_idx in np.flatnonzero(visible >= max(MIN_RESECTION_POINTS, 0.5 * visible.max())).tolist():
            obs = rays.obs_of(view_idx)[known[rays.obs_of(view_idx)]]
            limit = 2 * self.max_error_px / rays.focal_px[view_idx]
            camera, inliers = resect(rays.rays[obs], solution.points[rays.track[obs]], limit, rng)
            if inliers >= max(MIN_RESECTION_POINTS, 0.3 * len(obs)):
                cameras[view_idx] = camera
        return cameras

    def grow(self, cameras: np.ndarray, keep: np.ndarray, seed: int) -> Solution:
        """Add the missing views by resection, then adjust with the paper's robust loss."""
        rng = np.random.default_rng(seed)
        while True:
            solution = adjust_projective(self.rays, cameras, keep, self.max_error_px / 2, 20, 1e-3)
            cameras = self._add_views(solution, keep, rng)
            keep = self._take_back(
                Solution(cameras, solution.points),
                self.rays.shared(keep & has_camera(solution.cameras)[self.rays.view]),
            )
            if has_camera(cameras).sum() == has_camera(solution.cameras).sum():
                return adjust_projective(self.rays, cameras, keep, recipe.HUBER_PX, recipe.MAX_ITERATIONS, 1e-5)

    def _starts(self, context: Context) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """What each start is, its cameras, and the observations to trust."""
        with suppress(ReconstructionError):
            tracks = self.tracks
            calibration = Calibration.of(
                tracks, {camera.camera_id for camera in tracks.cameras if not to_colmap(camera).is_spherical()}
            )
            with context.stages("intrinsics"):
                model = first_calibration(Model.without_poses(tracks, calibration), context)
            model = search_poses(model, context)
            poses = model.poses
            tracks = calibration.with_cameras(tracks, model.intrinsics)
            if poses.registered.any():
                k = np.array([to_colmap(camera).calibration_matrix() for camera in tracks.cameras])[tracks.camera_idx]
                near = triangulate(model.observations, poses, WIDE_GATE * self.max_error_px)
                yield EUCLIDEAN_START, self.maps @ k @ poses.cam_from_world, near.inliers
        near_views = neighbours(self.rays, 4)
        a = int(near_views.shared[:, 0].argmax())
        for b in near_views.views[a, near_views.shared[a] >= MIN_INLIERS][::-1][:2].tolist():
            first, second = self.rays.pair(a, b)
            options = pycolmap.RANSACOptions(
                max_error=self.max_error_px / 2 / self.rays.focal_px[a], random_seed=context.seed
            )
            here, there = (self.rays.rays[o, :2] / self.rays.rays[o, 2:] for o in (first, second))
            result = pycolmap.estimate_fundamental_matrix(here, there, options)
            if result is not None:
                cameras, keep = np.full((self.rays.num_views, 3, 4), np.nan), ~self.everything
                cameras[[a, b]] = cameras_from_fundamental(result["F"])
                keep[first[result["inlier_mask"]]] = keep[second[result["inlier_mask"]]] = True
                yield TWO_VIEW_START, cameras, keep

    def solve(self, context: Context) -> ProjectiveModel:
        """The default: from Euclidean poses, and from two views if that leaves anything unexplained."""
        results = []
        for start, cameras, keep in self._starts(context):
            with context.stages("bundle adjustment"):
                solution = self.grow(cameras, keep, context.seed)
            errors = np.fmin(errors_of(self.rays, solution), self.max_error_px)
            results.append((errors.mean(), start, solution))
            if self.fitting_views(solution).all() and np.mean(errors < self.max_error_px) >= CLEAN_SHARE:
                break
        if not results:
            raise NoModelError(NO_PROJECTIVE_START())
        _, start, solution = min(results, key=lambda result: result[0])
        return self.checked(solution, start)
