"""Give tracks the control points and the positions that a job names."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.io.survey.control import read_control
from gasfm_cli.io.survey.positions import read_positions
from gasfm_cli.scene import Finding, Priors, Tracks
from gasfm_cli.scene.survey import Control, Triple
from gasfm_cli.sfm.options import Job

if TYPE_CHECKING:
    from gasfm_cli.frontend.images.catalog import Photo


def _typical(places: np.ndarray) -> Triple | None:
    """Of latitudes, longitudes and heights (n, 3), some of which are unknown."""
    known = places[np.isfinite(places[:, 0])]
    if not len(known):
        return None
    latitude, longitude = known[np.argsort(known[:, 0])[len(known) // 2], :2].tolist()
    return latitude, longitude, 0.0


def _read(
    job: Job, names: Sequence[str], sizes: Sequence[tuple[int, int]], near: Triple | None
) -> tuple[Priors | None, Control | None, list[Finding]]:
    priors = control = None
    found: list[Finding] = []
    if (job.survey.control or job.survey.positions) and (job.options.projective or job.options.strategy != "windows"):
        raise InputError("--control and --positions need the default strategy. Leave out --strategy and --projective.")
    if job.survey.positions and job.options.gps:
        priors, found = read_positions(job.survey.positions, names, near)
        near = priors.origin or near
    if job.survey.control:
        control, more = read_control(job.survey.control, names, sizes, near)
        found += more
    return priors, control, found


def check_survey(job: Job, photos: Sequence[Photo]) -> None:
    """Read the files now, so that a mistake in them shows before all the matching."""
    places = np.array([photo.header.position or (np.nan,) * 3 for photo in photos])
    _read(job, [photo.name for photo in photos], [photo.header.size for photo in photos], _typical(places))


def with_survey(tracks: Tracks, job: Job) -> Tracks:
    """Positions from a file replace those of the input."""
    own = tracks.priors if job.options.gps else None
    sizes = [(tracks.cameras[idx].width, tracks.cameras[idx].height) for idx in tracks.camera_idx.tolist()]
    priors, control, found = _read(
        job, tracks.names, sizes, _typical(own.position) if own and own.is_geodetic else None
    )
    if priors and own:
        priors = replace(priors, gravity=own.gravity)
    if not priors and not control:
        return tracks
    return replace(tracks, priors=priors or own, control=control or tracks.control, findings=(*tracks.findings, *found))
