"""The default strategy, for one connected set of views."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from gasfm_cli.errors import ReconstructionError
from gasfm_cli.geometry.rays import Rays, group_by
from gasfm_cli.reconstruction.adjustment.colmap import cameras_in, poses_in
from gasfm_cli.reconstruction.adjustment.finish import finish
from gasfm_cli.reconstruction.adjustment.refine import refine
from gasfm_cli.reconstruction.calibration.cameras import Calibration, foreign_cameras
from gasfm_cli.reconstruction.calibration.notes import lens_notes
from gasfm_cli.reconstruction.calibration.probe import first_calibration
from gasfm_cli.reconstruction.options import PrincipalPoint
from gasfm_cli.reconstruction.part import Part, WindowRecord
from gasfm_cli.reconstruction.search import Found, Search
from gasfm_cli.reconstruction.trust.checks import MIN_SUPPORT, is_pure_rotation, pose_uncertainty_deg
from gasfm_cli.reconstruction.trust.repair import Checked
from gasfm_cli.reconstruction.windows.two_view import is_ambiguous
from gasfm_cli.scene import Tracks

WEAK_PARALLAX_DEG, SMALL_SCENE_OBS = 4.0, 10_000  # below either, the uncertainty is worth estimating
UNCERTAIN_DEG = 0.4
PURE_ROTATION = (
    "the views were taken from one spot (pure rotation), so they show no depth. Add views from other positions"
)
REVERSIBLE = (
    "the scene fits as well with its depth reversed, for the views show too little perspective. Add closer ones"
)


def require_trustworthy(checked: Checked, max_error_px: float) -> None:
    """The tests that concern a model as a whole. Raises ReconstructionError with the cause."""
    rays, structure = checked.rays, checked.structure
    views = np.flatnonzero(checked.verdict.trusted)
    if not len(views):
        if np.diff(rays.by_view[0]).max() < MIN_SUPPORT:
            raise ReconstructionError(
                f"the views share too few tracks; each needs about {MIN_SUPPORT}. Match more features"
            )
        if is_pure_rotation(rays, max_error_px, 0.5):
            raise ReconstructionError(PURE_ROTATION)
        raise ReconstructionError(
            f"no poses both fit the tracks within {max_error_px:g} px and show parallax. "
            "Check the matches and the intrinsics"
        )
    noise = float(np.median(structure.errors_px[structure.inliers]))
    if is_pure_rotation(rays.select(structure.inliers), min(6 * noise + 0.1, max_error_px), 0.95):
        raise ReconstructionError(PURE_ROTATION)
    if len(views) == 2 and is_ambiguous(rays, int(views[0]), int(views[1]), checked.poses, max_error_px):
        raise ReconstructionError(
            "two different poses fit the two views equally well, as for a planar scene. Add a third view"
        )


def _warnings(tracks: Tracks, rays: Rays, found: Found) -> Iterator[str]:
    poses, structure = found.checked.poses, found.checked.structure
    if len(found.broken):
        a, b = (tracks.names[i] for i in found.broken[0])
        count = len(np.unique(np.sort(found.broken, axis=1), axis=0))
        yield (
            f"In {count} pairs of neighbouring views, such as {a} and {b}, most shared tracks do not fit: "
            "false matches, or a loop that did not close."
        )
    weak = np.median(structure.parallax_deg[structure.parallax_deg > 0]) < WEAK_PARALLAX_DEG
    if (weak or rays.num_obs < SMALL_SCENE_OBS) and (
        error := pose_uncertainty_deg(rays, poses, structure)
    ) > UNCERTAIN_DEG:
        yield f"The tracks fix relative poses only to about {error:.1f}°. Add tracks, or views from further apart."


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


def solve_windowed(
    tracks: Tracks, free_cameras: Collection[int], principal_point: PrincipalPoint, search: Search
) -> Part:
    stages, max_error_px = search.stages, search.max_error_px
    with stages("rays"):
        tracks = in_order_of_first_view(tracks)
        calibration = Calibration.of(tracks, free_cameras, principal_point)
        rays = calibration.measure(tracks)
    if free_cameras:
        with stages("intrinsics"):
            rays = first_calibration(calibration, rays, tracks.pairs, search)
    found = search.run(rays)
    with stages("check"):
        require_trustworthy(found.checked, max_error_px)
        if found.reversible:
            raise ReconstructionError(REVERSIBLE)
        warnings = list(_warnings(tracks, found.checked.rays, found))
    with stages("refine"):
        refined = refine(calibration, found.checked, max_error_px, tracks.pairs is not None)
        tracks = calibration.with_cameras(tracks, refined.rays.lenses)
    with stages("bundle adjustment"):
        model = finish(tracks, refined, foreign_cameras(tracks, free_cameras), max_error_px)
    windows = [
        WindowRecord(tracks.image_ids[s.window.views].tolist(), s.origin, round(s.inlier_share, 3))
        for s in found.windows
    ]
    tracks = replace(tracks, cameras=cameras_in(model, tracks))
    notes = list(lens_notes(calibration, refined.rays.lenses, tracks))
    return Part(
        tracks,
        model,
        poses_in(model, tracks),
        found.checked.origins,
        found.checked.verdict.reasons,
        windows,
        warnings,
        notes,
    )
