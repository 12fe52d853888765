"""Decide which poses can be trusted.

A view must fit its tracks, and be held in place: it must see enough points that the views accepted
before it have triangulated with real parallax. A part that hangs on by a hinge, or across a stretch
of pure rotation, has a free scale however low its error, and so fails the second test.
"""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from gasfm_cli.geometry.panorama import fit_panorama
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.small_matrices import dot, minus, put, row, unit
from gasfm_cli.geometry.triangulation import Structure
from gasfm_cli.geometry.view_graph.covisibility import Neighbours, shared_with, skeleton
from gasfm_cli.runtime.compiled import kernel
from gasfm_cli.scene import Poses
from gasfm_cli.sfm.model import Model, ViewChecks
from gasfm_cli.sfm.register.findings import FEW_INLIERS, NO_POSE, WEAKLY_LINKED

log = logging.getLogger(__name__)

MIN_SUPPORT = 12  # points that hold a view
MIN_SPARSE_SUPPORT = 5  # the same, for a view with few tracks
MIN_INLIER_SHARE = 0.3
MIN_RELATIVE_SHARE = 0.6  # of the median view's inlier share
CHANCE_DEVIATIONS = 3.0
SPARE_SEEDS = 2  # a weak link may hold from one side only, so seeds in smaller parts get a try too
MIN_PARALLAX_DEG, MIN_PARALLAX_PX = 1.0, 15.0  # either makes a point solid
MIN_LINK_TRACKS, MIN_LINK_STRENGTH = 20, 0.25  # the latter of the view's best link
BROKEN_LINK_SHARE = 0.3  # of the median link's inlier share


def needed_support(rays: Rays, typical_share: float) -> np.ndarray:
    """Half of the inliers that a view can be expected to have, within bounds."""
    return np.clip(np.rint(typical_share * np.diff(rays.by_view[0])).astype(int) // 2, MIN_SPARSE_SUPPORT, MIN_SUPPORT)


def falls_short(rays: Rays, share: np.ndarray, typical_share: float, factor: float) -> np.ndarray:
    """The views whose inlier share is under `factor` times the typical one, and further under it than by chance."""
    chance = np.sqrt(typical_share * (1 - typical_share) / np.maximum(np.diff(rays.by_view[0]), 1))
    return share < np.minimum(factor * typical_share, typical_share - CHANCE_DEVIATIONS * chance)


def min_parallax_deg(rays: Rays) -> float:
    return min(MIN_PARALLAX_DEG, float(np.degrees(MIN_PARALLAX_PX / np.median(rays.focal_px))))


def can_give_pose(rays: Rays, structure: Structure) -> np.ndarray:
    """A mask (num_tracks,) of the points whose depth is sure enough to register a view against."""
    return structure.parallax_deg >= min_parallax_deg(rays) / 2


@kernel
def _held(
    view: np.ndarray,
    track: np.ndarray,
    track_start: np.ndarray,
    start: np.ndarray,
    order: np.ndarray,
    centres: np.ndarray,
    points: np.ndarray,
    needed: np.ndarray,
    min_chord: float,
    seed: int,
) -> np.ndarray:
    """The views that can be reached from `seed` and its best partner, one held view at a time."""
    support, held = np.zeros(len(centres), np.int64), np.zeros(len(centres), np.bool_)
    for own in order[start[seed] : start[seed + 1]]:
        x = row(points, track[own])
        for obs in range(track_start[track[own]], track_start[track[own] + 1]):
            gap = minus(unit(minus(x, row(centres, view[obs]))), unit(minus(x, row(centres, seed))))
            support[view[obs]] += dot(gap, gap) >= min_chord**2
    queue, filled = np.full(len(centres) + 1, seed), 2
    for i in range(len(centres)):
        if support[i] > support[queue[1]]:
            queue[1] = i
    if support[queue[1]] < needed[seed]:
        return held
    support[:], held[seed], held[queue[1]] = 0, True, True
    first_ray, state = np.empty((len(points), 3)), np.zeros(len(points), np.int64)  # 0 unseen, 1 seen, 2 solid
    for head in range(len(centres)):
        if head == filled:
            break
        for own in order[start[queue[head]] : start[queue[head] + 1]]:
            j = track[own]
            ray = unit(minus(row(points, j), row(centres, queue[head])))
            if state[j] == 0:
                state[j] = 1
                put(first_ray, j, ray)
            elif state[j] == 1 and dot(minus(ray, row(first_ray, j)), minus(ray, row(first_ray, j))) >= min_chord**2:
                state[j] = 2
                for i in view[track_start[j] : track_start[j + 1]]:
                    support[i] += 1
                    if support[i] >= needed[i] and not held[i]:
                        held[i], queue[filled] = True, i
                        filled += 1
    return held


def _largest_held(
    rays: Rays, poses: Poses, structure: Structure, inliers: np.ndarray, needed: np.ndarray
) -> np.ndarray:
    angle, kept = min_parallax_deg(rays), rays.select(inliers)
    strength = kept.per_view((structure.parallax_deg >= angle)[kept.track])
    best, untried = np.zeros(rays.num_views, bool), strength >= needed
    graph = (kept.view, kept.track, kept.track_start, *kept.by_view)
    spare_seeds = SPARE_SEEDS
    while untried.sum() > (0 if spare_seeds else best.sum()):
        spare_seeds -= untried.sum() <= best.sum()
        seed = int(np.argmax(strength * untried))
        held = _held(*graph, poses.centres, structure.points, needed, np.radians(angle), seed)
        best, untried[held], untried[seed] = max(best, held, key=np.count_nonzero), False, False
    return best


def check_poses(model: Model, poses: Poses, max_error_px: float) -> Model:
    """The model with those of `poses` that pass both tests."""
    model = model.with_poses(poses, max_error_px)
    rays, structure, posed = model.observations, model.structure, poses.registered
    share = rays.per_view(structure.inliers) / np.maximum(rays.per_view(~np.isnan(structure.errors_px)), 1)
    typical = float(np.median(share[posed])) if posed.any() else 1.0
    fits = posed & (share >= MIN_INLIER_SHARE) & ~falls_short(rays, share, typical, MIN_RELATIVE_SHARE)
    held = _largest_held(rays, poses, structure, structure.inliers & fits[rays.view], needed_support(rays, typical))

    reasons = np.full(rays.num_views, NO_POSE, dtype=object)
    reasons[posed] = FEW_INLIERS
    reasons[fits] = WEAKLY_LINKED
    reasons[held] = None
    if (held != posed).any():
        log.debug("The check drops %d of %d poses.", (posed & ~held).sum(), posed.sum())
        model = model.with_poses(poses.only(held), max_error_px)
    return replace(model, checks=ViewChecks(reasons, share, typical))


def log_left_out(model: Model) -> None:
    """Why each view without a pose has none, with the figures that the check saw."""
    rays, checks = model.observations, model.checks
    on_points = rays.per_view(np.isfinite(model.structure.points[rays.track, 0]))
    needed = needed_support(rays, checks.typical_share)
    for view in np.flatnonzero(~model.poses.registered).tolist():
        log.info(
            "%s has no pose [%s]: it sees %d of the model's points and needs %d that fit; "
            "at its last check %.0f%% of its observations fitted, against %.0f%% in a typical view.",
            model.tracks.names[view],
            checks.reasons[view].code,
            on_points[view],
            needed[view],
            100 * checks.inlier_share[view],
            100 * checks.typical_share,
        )


def broken_links(rays: Rays, near: Neighbours, poses: Poses, structure: Structure) -> np.ndarray:
    """A mask like `near.views`: posed neighbours whose shared tracks mostly fail, as at a loop that did not close."""
    is_strong = near.shared >= np.maximum(MIN_LINK_TRACKS, MIN_LINK_STRENGTH * near.shared[:, :1])
    tested = is_strong & poses.registered[:, None] & poses.registered[near.views]
    if not tested.any():
        return tested
    share = shared_with(rays.select(structure.inliers), near.views) / np.maximum(near.shared, 1)
    return tested & (share < BROKEN_LINK_SHARE * np.median(share[tested]))


def is_pure_rotation(rays: Rays, max_error_px: float, min_share: float) -> bool:
    """Whether turning the views about one spot fits `min_share` of the observations."""
    obs = np.flatnonzero(skeleton(rays, 100))
    few = rays.compact(obs, np.unique(rays.view[obs]))
    turns, directions = fit_panorama(few)
    gaps = np.einsum("kab,kb->ka", turns[few.view], directions[few.track]) - few.rays
    return bool(np.mean(np.linalg.norm(gaps, axis=1) * few.focal_px[few.view] < max_error_px) >= min_share)
