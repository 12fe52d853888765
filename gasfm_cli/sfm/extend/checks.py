"""Decide which new poses can be trusted. The old ones are not judged."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gasfm_cli.frontend.pairs.selection import STRONG_INLIERS
from gasfm_cli.geometry.view_graph.track_building import end_to_end
from gasfm_cli.optim.bundle.covariance import draw_pose_errors
from gasfm_cli.sfm.calibration.priors import with_stated_priors
from gasfm_cli.sfm.extend.findings import AMBIGUOUS_PLACE
from gasfm_cli.sfm.model import Model, Uncertainty, ViewChecks
from gasfm_cli.sfm.register.checks import MIN_LINK_TRACKS, MIN_SUPPORT, min_parallax_deg
from gasfm_cli.sfm.register.findings import FEW_INLIERS, WEAKLY_LINKED
from gasfm_cli.sfm.validate.checks import MAX_VIEW_DEG, Measurements
from gasfm_cli.sfm.validate.findings import PATTERNED_VIEW, UNCERTAIN_VIEW
from gasfm_cli.sfm.validate.patterns import residual_pattern
from gasfm_cli.sfm.validate.uncertainty import NUM_DRAWS

MIN_INLIER_SHARE = 0.5  # of a view's observations, all of which have passed two-view geometry
MIN_PAIR_SHARE = 0.25  # of a pair's matches must fit, or the pair contradicts the poses
MIN_MAJORITY = 2.0  # of the keypoints that only support a pose, over those that only contradict it
PATTERN_OVER_OLD = 4.0  # squared; the old views show what pattern the lens and the shutter leave anyway


def is_new(model: Model) -> np.ndarray:
    """(num_views,)"""
    return ~model.is_fixed


def has_new_pose(model: Model) -> np.ndarray:
    return is_new(model) & model.poses.registered


def _over_frame(model: Model, values: np.ndarray) -> np.ndarray:
    """The sum of `values` (num_views,) over the views that are on one frame with each."""
    rig_layout = model.intrinsics.rig_layout
    return values if rig_layout is None else np.bincount(rig_layout.frame, values)[rig_layout.frame]


def _ambiguous_views(model: Model) -> np.ndarray:
    """Those for which another place has nearly as much evidence.

    Keypoints that match both places decide nothing. New views that are all at the wrong place support each other, so
    the pairs with old views are also counted alone. There a weak pair, which may well be false, is no contradiction.
    """
    tracks, pairs, inliers = model.tracks, model.tracks.pairs, model.structure.inliers
    ambiguous = np.zeros(tracks.num_views, bool)
    if pairs is None:
        return ambiguous
    keypoints, keypoint_idx = tracks.all_keypoints()
    counts = np.array([len(own) for own in keypoints])
    track_of_inlier = np.full(counts.sum(), -1)
    track_of_inlier[((np.cumsum(counts) - counts)[tracks.view] + keypoint_idx)[inliers]] = tracks.track[inliers]
    matches = end_to_end(pairs, counts)
    first, second = track_of_inlier[matches].T
    pair = np.repeat(np.arange(len(pairs.views)), pairs.strength)
    agrees = np.bincount(pair, (first == second) & (first >= 0)) >= MIN_PAIR_SHARE * pairs.strength
    is_posed = model.poses.registered[pairs.views].all(axis=1)
    contradicts = is_posed & ~agrees & (pairs.strength >= MIN_LINK_TRACKS)
    view = np.repeat(np.arange(tracks.num_views), counts)

    def per_view(keypoints: np.ndarray) -> np.ndarray:
        return np.bincount(view[keypoints], minlength=tracks.num_views)

    has_old_view = model.is_fixed[pairs.views].any(axis=1)
    for counted in (is_posed, has_old_view & (agrees | (pairs.strength >= STRONG_INLIERS))):
        supports, opposes = np.zeros((2, len(view)), bool)  # per keypoint
        supports[matches[(counted & agrees)[pair]]] = True
        opposes[matches[(counted & contradicts)[pair]]] = True
        has_both = (per_view(supports) > 0) & (per_view(opposes) > 0)
        only_for, only_against = per_view(supports & ~opposes), per_view(opposes & ~supports)
        ambiguous |= has_both & (only_for < np.maximum(MIN_MAJORITY * only_against, MIN_SUPPORT))
    return ambiguous


def _without(model: Model, reasons: np.ndarray, max_error_px: float) -> Model:
    """Without the new poses that have one of the `reasons` (num_views,). The same model if there are none."""
    dropped = has_new_pose(model) & reasons.astype(bool)
    if not dropped.any():
        return model
    checks = replace(model.checks, reasons=np.where(dropped, reasons, model.checks.reasons))
    return replace(model.with_poses(model.poses.only(~dropped), max_error_px), checks=checks)


def without_misfits(model: Model, max_error_px: float) -> Model:
    """A new pose must fit most of its observations, among them enough points that two other views confirm."""
    model = model.with_poses(model.poses, max_error_px)
    rays, structure = model.observations, model.structure
    num_tested = rays.per_view(~np.isnan(structure.errors_px))
    share = rays.per_view(structure.inliers) / np.maximum(num_tested, 1)
    is_solid = (structure.parallax_deg >= min_parallax_deg(rays))[rays.track]
    support = _over_frame(model, rays.per_view(rays.shared(structure.inliers & is_solid, min_length=3)))
    reasons = np.full(rays.num_views, None)
    reasons[support < MIN_SUPPORT] = WEAKLY_LINKED
    reasons[(share < MIN_INLIER_SHARE) & (num_tested >= MIN_SUPPORT)] = FEW_INLIERS
    reasons[_ambiguous_views(model)] = AMBIGUOUS_PLACE
    posed = model.poses.registered
    shares = np.where(posed, share, model.checks.inlier_share)
    checks = ViewChecks(model.checks.reasons, shares, float(np.median(share[posed])))
    model = replace(model, checks=checks)
    rest = _without(model, reasons, max_error_px)
    return model if rest is model else without_misfits(rest, max_error_px)


def _pose_sigmas(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Of each view's rotation in degrees, and of its centre. The fixed views leave no gauge."""
    estimate = replace(model.estimate, intrinsics=with_stated_priors(model.calibration, model.intrinsics))
    try:
        steps = draw_pose_errors(model.problem.bundle, estimate, model.problem.options, NUM_DRAWS)
    except np.linalg.LinAlgError:
        steps = np.full((1, model.tracks.num_views, 6), np.inf)
    turns, shifts = np.sqrt(np.square(steps).mean(axis=0).reshape(-1, 2, 3).sum(axis=2)).T
    return np.degrees(turns), shifts


def _depths(model: Model) -> np.ndarray:
    """(num_views,) the median distance of a new view's points; infinite if it has none."""
    depths = np.full(model.tracks.num_views, np.inf)
    for view in np.flatnonzero(has_new_pose(model)).tolist():
        if len(points := model.points_of(view)[1]):
            depths[view] = np.median(np.linalg.norm(points - model.poses.centres[view], axis=1))
    return depths


def without_loose_views(model: Model, radius: float, max_error_px: float) -> Model:
    """Of a refined model. `radius` is the RMS distance of all old cameras from their middle."""
    rotation_deg, position = _pose_sigmas(model)
    uncertainty = Uncertainty(rotation_deg, position / radius, float(np.median(rotation_deg[has_new_pose(model)])))
    pattern = residual_pattern(model, max_error_px)
    old = ~is_new(model)
    old_pattern = np.average(pattern.shared[old], weights=pattern.count[old] + 1e-9)
    patterned = Measurements(uncertainty, pattern).patterned_views & (pattern.shared > PATTERN_OVER_OLD * old_pattern)
    reasons = np.full(model.tracks.num_views, None)
    reasons[~(np.maximum(rotation_deg, np.degrees(position / _depths(model))) <= MAX_VIEW_DEG)] = UNCERTAIN_VIEW
    reasons[patterned] = PATTERNED_VIEW
    return _without(replace(model, uncertainty=uncertainty), reasons, max_error_px)
