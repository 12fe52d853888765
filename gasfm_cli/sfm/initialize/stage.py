"""From tracks to checked poses and lenses: the part of the method that a fold makes us run again."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gasfm_cli.geometry.rays import group_by
from gasfm_cli.geometry.triangulation import triangulate
from gasfm_cli.scene import Tracks
from gasfm_cli.sfm.calibration.cameras import Calibration
from gasfm_cli.sfm.initialize.first_calibration import first_calibration
from gasfm_cli.sfm.initialize.search import Found, Search
from gasfm_cli.sfm.initialize.static_tracks import still_tracks, unexplained
from gasfm_cli.sfm.register.repair import check_and_repair


def in_order_of_first_view(tracks: Tracks) -> Tracks:
    """The tracks renumbered, so that those near in the scene are near in memory, for our kernels and for Ceres."""
    is_first = np.diff(tracks.track, prepend=-1) != 0
    track = np.cumsum(is_first) - 1
    order = group_by(tracks.view[is_first][track], tracks.num_views)[1]
    return replace(
        tracks,
        view=tracks.view[order],
        track=np.cumsum(is_first[order]) - 1,
        xy=tracks.xy.take(order, axis=0),
        num_tracks=int(is_first.sum()),
        keypoint_idx=None if tracks.keypoint_idx is None else tracks.keypoint_idx[order],
    )


def _take_back(
    calibration: Calibration, tracks: Tracks, still: np.ndarray, found: Found, max_error_px: float
) -> tuple[Tracks, Found]:
    """With those of the `still` tracks that the model explains."""
    checked, aside = found.checked, tracks.select(still[tracks.track])
    intrinsics, poses = checked.rays.intrinsics, checked.poses
    errors_px = triangulate(calibration.measure(aside, intrinsics), poses, max_error_px).errors_px
    attached = unexplained(aside, errors_px, max_error_px)
    tracks = tracks.select(~attached[tracks.track])
    rays = calibration.measure(tracks, intrinsics)
    checked = replace(checked, rays=rays, structure=triangulate(rays, poses, max_error_px))
    return tracks, replace(found, checked=checked, num_attached=int(attached.sum()))


def find_poses(
    calibration: Calibration, search: Search, tracks: Tracks, start: Found | None = None
) -> tuple[Tracks, Found]:
    """The tracks as they were used, and their model. With a `start` of the same views, that is only repaired."""
    stages, max_error_px = search.stages, search.max_error_px
    with stages("rays"):
        tracks = in_order_of_first_view(tracks)
        still = still_tracks(tracks, max_error_px)
        rays = calibration.measure(
            tracks.select(~still[tracks.track]), start.checked.rays.intrinsics if start else None
        )
    if start:
        checked = check_and_repair(rays, start.checked.poses, start.checked.origins, max_error_px, search.seed)
        found = replace(start, checked=checked)
    else:
        if rays.intrinsics.any_free:
            with stages("intrinsics"):
                rays = first_calibration(calibration, rays, tracks.pairs, search)
        found = search.run(rays)
    if not still.any():
        return tracks, found
    with stages("check"):
        return _take_back(calibration, tracks, still, found, max_error_px)
