"""Grow a model from one start after another, until one is plainly right."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np

from gasfm_cli.geometry.camera.terms import CX
from gasfm_cli.geometry.triangulation import Structure
from gasfm_cli.geometry.view_graph.covisibility import WINDOW_VIEWS, Neighbours, neighbours
from gasfm_cli.sfm.context import Context
from gasfm_cli.sfm.initialize.depth_reversal import better_of_twins
from gasfm_cli.sfm.initialize.starts import Start, starts
from gasfm_cli.sfm.initialize.windows.solve import mean_error_px
from gasfm_cli.sfm.model import Model, WindowRecord, median_error_px
from gasfm_cli.sfm.register.checks import MIN_SUPPORT, broken_links
from gasfm_cli.sfm.register.findings import WEAKLY_LINKED
from gasfm_cli.sfm.register.repair import SUSPECT_SHARE, register_remaining

log = logging.getLogger(__name__)

CLEAN_SHARE = 0.95  # of the observations that a start was built on; a wrong minimum can fit 86% of them
VERIFIED_SHARE = 0.85  # of all observations, where the matches are verified and only near misses count
NEAR_MISS = 4  # times the inlier threshold
WHOLE_SHARE = 0.99  # of the views; a large capture often has a photo that nothing can place
NEARLY_WHOLE_SHARE = 0.9
HELD_SHARE = 0.97  # of the views, where the rest lack parallax; a larger part may hang on a wrong hinge
MAX_ERROR_GROWTH = 2.5  # of the median error, from the windows to the whole; right models reach 2
FEW_VIEWS = 4  # up to here every start is tried: they cost little, and no other windows outvote a wrong one
SAME_ERROR = 1.02  # the ratio of mean errors within which two starts agree
SAME_MINIMUM = 1.005  # and within which they have found the very same model
MANY_VIEWS = 2 * WINDOW_VIEWS  # from here on, a model grown from one window owes little to that window


@dataclass(frozen=True, eq=False)
class Attempt:
    number: int
    model: Model
    error_px: float  # the mean over all observations, with outliers at the threshold
    window_error_px: float  # the median error within the start's windows


def _grow(number: int, start: Start, empty: Model, near: Neighbours, context: Context) -> Attempt:
    windows = tuple(
        WindowRecord(
            empty.tracks.image_ids[solved.window.views].tolist(), str(solved.origin), round(solved.inlier_share, 3)
        )
        for solved in start.windows
    )
    model = replace(empty, origins=start.origins, windows=windows)
    model = register_remaining(model, start.poses, context.max_error_px, context.seed)
    views, ranks = np.nonzero(broken_links(model.observations, near, model.poses, model.structure))
    model = replace(model, broken_links=np.stack([views, near.views[views, ranks]], axis=1))
    error_px = mean_error_px(model.structure, context.max_error_px)
    log.info("Start %d (%s): %s. Its score is %.3f px.", number, start.name, model.summary(), error_px)
    return Attempt(number, model, error_px, start.window_error_px)


def _has_lost_centre(model: Model) -> bool:
    """Tracks on things that drift, such as clouds, can fit a camera that cannot exist better than the true one."""
    intrinsics = model.intrinsics
    is_free = intrinsics.prior_sigma[intrinsics.of_view, CX] > 0
    return bool((is_free & intrinsics.has_centre_outside).any())


def _explains(structure: Structure, plausible: np.ndarray, limit_px: float, verified: bool) -> bool:
    """Whether as many observations fit within the limit as would under a right model.

    Verified matches leave false tracks too, but those miss by far. A wrong minimum leaves near misses.
    """
    errors_px = structure.errors_px[plausible & ~np.isnan(structure.errors_px)]
    fitting = np.count_nonzero(errors_px < limit_px if verified else structure.inliers & plausible)
    if verified and fitting >= VERIFIED_SHARE * len(errors_px):
        errors_px = errors_px[errors_px < NEAR_MISS * limit_px]
    return bool(fitting > 0 and fitting >= CLEAN_SHARE * len(errors_px))


def _is_whole(model: Model) -> bool:
    """Whether it lacks only views that no start would place.

    Among many outliers, a few sparse views have too few true observations. Among verified matches, a few views may fit
    as well as any, and lack only the parallax that would hold them.
    """
    posed = model.poses.registered
    checks = model.checks
    lacks_parallax = (checks.reasons == WEAKLY_LINKED) & (checks.inlier_share >= SUSPECT_SHARE * checks.typical_share)
    if model.tracks.is_verified and (posed | lacks_parallax).all() and posed.mean() >= HELD_SHARE:
        return True
    num_obs = np.diff(model.observations.by_view[0])
    is_unlucky = (num_obs < 2 * MIN_SUPPORT) & (checks.typical_share < VERIFIED_SHARE)
    return bool((posed | is_unlucky).mean() >= WHOLE_SHARE and posed.mean() >= NEARLY_WHOLE_SHARE)


def _is_reached_both_ways(attempts: list[Attempt]) -> bool:
    """Whether the best score came both from joined windows and from one window that was grown."""
    same = [attempt for attempt in attempts if attempt.error_px < SAME_MINIMUM * attempts[0].error_px]
    return {len(attempt.model.windows) > 1 for attempt in same if attempt.model.windows} == {True, False}


def _reason_to_stop(attempts: list[Attempt], plausible: np.ndarray, max_error_px: float) -> str | None:
    """Why more starts would be wasted, for the log; None if they would not. The best attempt comes first.

    That two starts agree is not enough: windows that are wrong alike lead to the same wrong minimum.
    """
    best = attempts[0]
    structure, is_verified = best.model.structure, best.model.tracks.is_verified
    median_px = median_error_px(structure)
    is_tight = median_px <= MAX_ERROR_GROWTH * best.window_error_px + 0.01
    if is_tight and _is_whole(best.model) and _explains(structure, plausible, max_error_px, is_verified):
        return "it is whole, and fits the tracks as well as its windows do"
    if len(attempts) < (2 if is_verified and is_tight else 3) or attempts[1].error_px >= SAME_ERROR * best.error_px:
        return None
    if _explains(structure, plausible, max_error_px, is_verified):
        return f"it fits the tracks, and start {attempts[1].number} reached the same score"
    if is_verified and is_tight and best.model.num_registered >= MANY_VIEWS and _is_reached_both_ways(attempts):
        return "joined windows and growth view by view both reach it, so the misfit is in the tracks"
    return None


def search_poses(empty: Model, context: Context) -> Model:
    """Poses for a model that has none yet. More effort is spent only where less has failed."""
    rays = empty.observations
    attempts: list[Attempt] = []
    reason = None
    with context.stages("windows"):
        near = neighbours(rays, WINDOW_VIEWS - 1)
    for number, start in enumerate(starts(rays, context, empty.tracks.is_verified), start=1):
        with context.stages("check"):
            attempt = _grow(number, start, empty, near, context)
            if _has_lost_centre(attempt.model):
                log.info("Its principal point has left the image, so from here on it is held at the input's.")
                empty = empty.with_intrinsics(empty.intrinsics.with_centres_held())
                attempt = _grow(number, start, empty, near, context)
        attempts.append(attempt)
        attempts.sort(key=lambda attempt: attempt.error_px)
        if rays.num_views > FEW_VIEWS and (reason := _reason_to_stop(attempts, start.plausible, context.max_error_px)):
            break
    best = attempts[0]
    log.info("Start %d of %d wins: %s.", best.number, len(attempts), reason or "it has the lowest score")
    with context.stages("check"):
        return better_of_twins(best.model, context.max_error_px, context.seed)
