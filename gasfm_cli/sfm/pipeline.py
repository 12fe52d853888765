"""The default method, for one connected set of views."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from functools import partial

from gasfm_cli.errors import ReconstructionError
from gasfm_cli.scene import Tracks
from gasfm_cli.sfm.calibration.cameras import Calibration, foreign_cameras
from gasfm_cli.sfm.calibration.changes import lens_notes
from gasfm_cli.sfm.colmap.reconstruction import cameras_in, poses_in
from gasfm_cli.sfm.colmap.stage import Ending, finish
from gasfm_cli.sfm.disambiguate.stage import unfold
from gasfm_cli.sfm.georeference.stage import place
from gasfm_cli.sfm.initialize.search import Search
from gasfm_cli.sfm.initialize.stage import find_poses
from gasfm_cli.sfm.options import PrincipalPoint
from gasfm_cli.sfm.part import Part
from gasfm_cli.sfm.refine.stage import refine
from gasfm_cli.sfm.rigs.stage import tie_rigs, with_sensor_poses
from gasfm_cli.sfm.validate.degeneracy import REVERSIBLE, require_trustworthy
from gasfm_cli.sfm.validate.stage import judge


def solve_windowed(
    tracks: Tracks, free_cameras: Collection[int], principal_point: PrincipalPoint, search: Search
) -> Part:
    stages, max_error_px = search.stages, search.max_error_px
    calibration = Calibration.of(tracks, free_cameras, principal_point)
    find = partial(find_poses, calibration, search)
    adjust = partial(refine, calibration, max_error_px=max_error_px, has_raw_matches=tracks.pairs is not None)

    tracks, found = find(tracks)  # rays, intrinsics, windows, network, settle, join, check
    with stages("unfold"):
        tracks, found = unfold(tracks, found, find, max_error_px)
    with stages("check"):
        require_trustworthy(found.checked, max_error_px)
        if found.reversible:
            raise ReconstructionError(REVERSIBLE)
    with stages("rigs"):
        rigged = tie_rigs(tracks, found, find, lambda checked: adjust(checked).rays.intrinsics, max_error_px)
        tracks, found = rigged.tracks, rigged.found
    with stages("refine"):
        refined = adjust(found.checked)
    with stages("verdict"):
        judged = judge(tracks, found, refined, adjust, max_error_px)
    with stages("priors"):
        placed = place(judged.refined, tracks.priors, keep_scale=rigged.has_scale)
        scale_from = "rig" if rigged.has_scale else "priors" if placed.georeference else None
    with stages("bundle adjustment"):
        intrinsics = placed.refined.rays.intrinsics
        tracks = calibration.with_cameras(with_sensor_poses(tracks, intrinsics.rig_layout), intrinsics)
        ending = Ending(foreign_cameras(tracks, free_cameras), placed.is_bent_by_priors, keep_frame=bool(scale_from))
        model = finish(tracks, placed.refined, ending, max_error_px)

    return Part(
        tracks=replace(tracks, cameras=cameras_in(model, tracks)),
        model=model,
        poses=poses_in(model, tracks),
        origins=found.checked.origins,
        reasons=judged.reasons,
        windows=found.window_records(tracks.image_ids),
        warnings=[*rigged.warnings, *judged.warnings, *placed.warnings],
        notes=[*found.notes(), *lens_notes(calibration, intrinsics, tracks), *placed.notes],
        doubts=judged.doubts,
        uncertainty=judged.uncertainty,
        scale_from=scale_from,
        georeference=placed.georeference,
    )
