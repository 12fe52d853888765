"""Focal lengths of new views: a first one for a new camera, and another where a view does not fit the one it shares."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pycolmap

from gasfm_cli.geometry.camera.projection import PINHOLE
from gasfm_cli.geometry.camera.terms import COLMAP_MODELS, FOCAL, K1, TERMS
from gasfm_cli.geometry.view_graph.covisibility import skeleton
from gasfm_cli.optim.bundle.solver import Bundle, BundleOptions, Estimate
from gasfm_cli.optim.residuals import CAUCHY
from gasfm_cli.sfm.extend.checks import MIN_INLIER_SHARE, has_new_pose, is_new
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.register.checks import MIN_SUPPORT, can_give_pose
from gasfm_cli.sfm.register.repair import absolute_pose

MAX_SAMPLED = 500  # observations of a view, for its pose
MIN_GAIN = 1.15  # in inliers, for a free focal length to count as better
MIN_CHANGE = 0.015  # of log fx; focusing changes it about so much
MAX_ERROR_RATIO = 0.8  # of a view's mean error with its own focal length to that with the shared one
TRIAL_TRACKS = 150  # per view
MIN_TRIAL_OBS = 40


def solid_obs(model: Model, view: int) -> np.ndarray:
    """A sample of the view's observations of points that the posed views see with parallax."""
    rays = model.observations
    obs = rays.obs_of(view)
    obs = obs[can_give_pose(rays, model.structure)[rays.track[obs]]]
    return obs[:: len(obs) // MAX_SAMPLED + 1]


def better_focal(model: Model, view: int, max_error_px: float, seed: int) -> float | None:
    """The factor on the focal length of a view without a pose, if one lets clearly more of its points fit."""
    rays, points = model.observations, model.structure.points
    obs = solid_obs(model, view)
    obs = obs[rays.rays[obs, 2] > 0.1]
    if len(obs) < 2 * MIN_SUPPORT or model.intrinsics.kind[model.intrinsics.of_view[view]] != PINHOLE:
        return None
    focal_px = rays.focal_px[view]
    camera = pycolmap.Camera(model="SIMPLE_PINHOLE", width=2, height=2, params=[focal_px, 0, 0])
    options = pycolmap.AbsolutePoseEstimationOptions(estimate_focal_length=True)
    options.ransac.mergedict({"max_error": max_error_px, "max_num_trials": 1000, "random_seed": seed % 2**31})
    refinement = pycolmap.AbsolutePoseRefinementOptions(refine_focal_length=True)
    xy = focal_px * rays.rays[obs, :2] / rays.rays[obs, 2:]
    found = pycolmap.estimate_and_refine_absolute_pose(xy, points[rays.track[obs], :3], camera, options, refinement)
    as_it_is = absolute_pose(rays, obs, points, max_error_px, seed)[1]
    needed = max(MIN_GAIN * as_it_is, MIN_INLIER_SHARE * len(obs), 2 * MIN_SUPPORT)
    if found is None or found["num_inliers"] < needed or not camera.focal_length > 0:
        return None
    return float(camera.focal_length / focal_px)


def with_first_focals(model: Model, views: np.ndarray, max_error_px: float, seed: int) -> Model:
    """A free camera that has no posed view yet takes its focal length from the first of its `views`."""
    intrinsics = model.intrinsics
    is_started = np.isin(np.arange(len(intrinsics.kind)), intrinsics.of_view[model.poses.registered])
    terms = intrinsics.terms.copy()
    for idx, first in zip(*np.unique(intrinsics.of_view[views], return_index=True), strict=True):
        if model.calibration.is_free[idx] and not is_started[idx]:
            terms[idx, FOCAL] += np.log(better_focal(model, views[first], max_error_px, seed) or 1)
    return model.with_intrinsics(replace(intrinsics, terms=terms))


def _zoomed_views(model: Model, tested: np.ndarray, max_error_px: float) -> dict[int, float]:
    """Those of the posed views in the mask `tested` that fit clearly better with a lens of their own."""
    structure = model.with_poses(model.poses, 3 * max_error_px).structure
    rays, intrinsics = model.observations, model.intrinsics
    obs = np.flatnonzero(structure.inliers)[skeleton(rays.select(structure.inliers), TRIAL_TRACKS, longest=4)]
    offset_sigma = intrinsics.offset_sigma.copy()
    offset_sigma[np.ix_(intrinsics.of_view[tested], [FOCAL, K1])] = TERMS[FOCAL].zoom_sigma, TERMS[K1].zoom_sigma
    few = rays.subset(obs)
    options = BundleOptions(CAUCHY, max_error_px / 2, noise_px=max_error_px / 4, max_iterations=8, tolerance=3e-3)
    estimate = Estimate(model.poses.cam_from_world, structure.points[np.unique(rays.track[obs])], intrinsics)
    errors_px = []
    for own in (intrinsics, replace(intrinsics, offset_sigma=offset_sigma)):
        estimate = Bundle(few.with_intrinsics(own)).solve(replace(estimate, intrinsics=own), options)
        capped_px = np.minimum(np.hypot(*estimate.residuals(few).T), max_error_px / 2)
        errors_px.append(np.bincount(few.view, capped_px, few.num_views))
    change = estimate.intrinsics.offsets[:, FOCAL]
    is_zoomed = tested & (np.abs(change) > MIN_CHANGE) & (errors_px[1] < MAX_ERROR_RATIO * errors_px[0])
    is_zoomed &= np.diff(few.by_view[0]) >= MIN_TRIAL_OBS
    return {view: float(np.exp(change[view])) for view in np.flatnonzero(is_zoomed).tolist()}


def views_with_other_lens(model: Model, max_error_px: float, seed: int) -> dict[int, float]:
    """By view, the factor on the focal length of the camera that it shares. A rig's cameras are taken as they are."""
    tracks, calibration = model.tracks, model.calibration
    is_plain = np.array([camera.model in COLMAP_MODELS for camera in calibration.cameras])
    is_free = calibration.is_free[calibration.of_view]
    is_shared = ~is_free | (np.bincount(calibration.of_view) > 1)[calibration.of_view]
    may_differ = is_new(model) & is_plain[calibration.of_view] & is_shared
    if tracks.frames:
        may_differ &= [not tracks.frames.rigs[rig_id].others for rig_id in tracks.frames.rig_ids.tolist()]
    tested = may_differ & has_new_pose(model) & ~is_free  # `refine` finds the zoom of a free camera
    factors = _zoomed_views(model, tested, max_error_px) if tested.any() else {}
    for view in np.flatnonzero(may_differ & ~model.poses.registered).tolist():
        factor = better_focal(model, view, max_error_px, seed)
        if factor and abs(np.log(factor)) > MIN_CHANGE:
            factors[view] = factor
    return factors
