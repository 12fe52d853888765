"""Estimate unknown intrinsics: a coarse search for the focal length, then bundle adjustment."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from gasfm_cli.geometry.covisibility import skeleton
from gasfm_cli.geometry.lenses import focal_px, to_colmap, unproject, with_focal_scaled
from gasfm_cli.geometry.triangulation import triangulate
from gasfm_cli.reconstruction.adjustment.colmap import Adjustment, adjust_model, build_model, cameras_in, poses_in
from gasfm_cli.reconstruction.search import Found, Search
from gasfm_cli.reconstruction.windows.plan import some_windows
from gasfm_cli.reconstruction.windows.settle import Settled
from gasfm_cli.scene import Poses, Tracks

FOCAL_RANGE = (0.25, 6.0)  # times the image's longer side
FOCAL_STEP = 1.35
PROBE_WINDOWS = 8
GUESS_BONUS = 0.03  # per step from the input's guess, a candidate must be this much better
MAX_ROUNDS = 4
SETTLED_CHANGE = 0.02  # of the focal length, in a round
CALIBRATION_TRACKS = 200  # per view


def _scaled(tracks: Tracks, free_cameras: Collection[int], factor: float) -> Tracks:
    return replace(
        tracks,
        cameras=tuple(with_focal_scaled(c, factor) if c.camera_id in free_cameras else c for c in tracks.cameras),
    )


def _pixel_cost(tracks: Tracks, settled: Settled, max_error_px: float) -> float:
    """A robust mean of a window's errors in true pixels: angles would favour short focal lengths."""
    window, rays, poses = settled.window, settled.window.rays, settled.poses
    local = np.einsum(
        "kab,kb->ka", poses.rotations[rays.view], settled.structure.points[rays.track, :3] - poses.centres[rays.view]
    )
    errors = np.empty(rays.num_obs)
    for slot, view_idx in enumerate(window.views):
        own = rays.view == slot
        pixels = to_colmap(tracks.cameras[tracks.camera_idx[view_idx]]).img_from_cam(local[own])
        errors[own] = np.linalg.norm(pixels - tracks.xy[window.obs[own]], axis=1)
    return float(np.fmin(errors, max_error_px).mean())


def search_focal(tracks: Tracks, free_cameras: Collection[int], search: Search) -> Tracks:
    """Scale the free cameras' focal lengths by the factor with which a few windows settle best."""
    plan = [window.views for window in some_windows(unproject(tracks), PROBE_WINDOWS)]
    if not plan:
        return tracks
    probe = tracks.select(np.isin(tracks.view, np.concatenate(plan)))
    guess = np.median([focal_px(c) / max(c.width, c.height) for c in tracks.cameras if c.camera_id in free_cameras])
    low, high = np.log(np.array(FOCAL_RANGE) / guess) / np.log(FOCAL_STEP)
    steps = np.union1d(np.arange(np.ceil(low), high), [0.0])
    costs = []
    for step in steps:
        candidate = _scaled(probe, free_cameras, FOCAL_STEP**step)
        costs.append(
            [_pixel_cost(candidate, s, search.max_error_px) for s in search.settle_windows(unproject(candidate), plan)]
        )
    score = np.log(np.array(costs) + 1e-3).mean(axis=1) + GUESS_BONUS * np.abs(steps)
    return _scaled(tracks, free_cameras, FOCAL_STEP ** steps[score.argmin()])


def _adjust_cameras(
    tracks: Tracks, poses: Poses, free_cameras: Collection[int], max_error_px: float
) -> tuple[Tracks, Poses]:
    rays = unproject(tracks)
    structure = triangulate(rays, poses, max_error_px)
    keep = structure.inliers & (structure.parallax_deg > 0.5)[rays.track]
    keep[keep] = skeleton(rays.select(keep), CALIBRATION_TRACKS)
    if not keep.any():
        return tracks, poses
    model = build_model(tracks, poses, structure.points, keep)
    adjust_model(model, Adjustment(max_error_px / 4, 30, 1e-4, free_cameras))
    cameras = tuple(
        old if to_colmap(new).has_bogus_params(0.1, 20, 5) else new
        for old, new in zip(tracks.cameras, cameras_in(model, tracks), strict=True)
    )
    return replace(tracks, cameras=cameras), poses_in(model, tracks)


def search_with_intrinsics(tracks: Tracks, free_cameras: Collection[int], search: Search) -> tuple[Tracks, Found]:
    """Alternate between finding poses and adjusting the free cameras, until these stand still."""
    with search.stages("intrinsics"):
        tracks, posed = search_focal(tracks, free_cameras, search), 0
        for round_ in range(MAX_ROUNDS):
            tolerant = replace(search, max_error_px=search.max_error_px * (2 if round_ == 0 else 1))
            poses, before = tolerant.run(unproject(tracks)).checked.poses, tracks
            if not poses.registered.any():
                break
            for factor in (3, 1):
                tracks, poses = _adjust_cameras(tracks, poses, free_cameras, factor * search.max_error_px)
            change = max(
                abs(np.log(focal_px(new) / focal_px(old)))
                for new, old in zip(tracks.cameras, before.cameras, strict=True)
            )
            if change < SETTLED_CHANGE and (poses.registered.all() or poses.registered.sum() <= posed):
                break
            posed = poses.registered.sum()
    return tracks, search.run(unproject(tracks))
