"""Make a model from the matches, and further ones where more matches may give a better one."""

from __future__ import annotations

import logging
from functools import partial

from gasfm_cli.errors import ReconstructionError
from gasfm_cli.frontend.database import MatchDatabase
from gasfm_cli.frontend.pairs.selection import STRONG_INLIERS
from gasfm_cli.frontend.pipeline import MatchingPipeline
from gasfm_cli.frontend.workspace import Workspace
from gasfm_cli.io.base.cameras import with_camera_option
from gasfm_cli.io.colmap.rig_config import with_rig_config
from gasfm_cli.jobs.findings import NO_VERIFIED_PAIRS
from gasfm_cli.jobs.gaps import left_out_groups, missing_links, prefers_second
from gasfm_cli.jobs.harder import Attempt, try_harder
from gasfm_cli.jobs.markers import Markers, read_with_corners
from gasfm_cli.jobs.result import Result, solve
from gasfm_cli.jobs.survey import with_survey
from gasfm_cli.network.predictor import Predictor
from gasfm_cli.runtime.stages import Stages
from gasfm_cli.scene.findings import NoModelError
from gasfm_cli.sfm.options import Job

log = logging.getLogger(__name__)

ATTEMPTS_FOLDER = "attempts"  # in the workspace


def _solve(
    job: Job,
    pipeline: MatchingPipeline,
    database: MatchDatabase,
    predictor: Predictor,
    stages: Stages,
    markers: Markers | None,
) -> Result:
    """A model from the matches in `database`, which is the pipeline's or a copy with more."""
    with stages("read"):
        tracks = read_with_corners(database, markers)
        if job.reading.camera is not None:
            log.info("The intrinsics start from --camera %s.", job.reading.camera)
            tracks = with_camera_option(tracks, job.reading.camera)
            database.replace_cameras(tracks.cameras)
        if job.reading.rig is not None:
            tracks = with_rig_config(tracks, job.reading.rig)
        tracks = with_survey(tracks, job)
    paths = {photo.name: photo.path for photo in pipeline.photos.values()}
    return solve(tracks, job.options, predictor, stages, paths.get, pipeline.pyramid)


def _solve_and_fill_gaps(
    job: Job, pipeline: MatchingPipeline, predictor: Predictor, stages: Stages, markers: Markers | None
) -> Result:
    """A second model is made only if matching again has found what the first one lacked."""
    if not any(pipeline.inliers.values()) and not (markers and markers.link_photos):
        raise NoModelError(NO_VERIFIED_PAIRS())
    first = _solve(job, pipeline, pipeline.database, predictor, stages, markers)
    with stages("gaps"):
        left_out = left_out_groups(first.report)
        unlinked = missing_links(first.models[0], pipeline.loop_candidates) if first.models else set()
    new_inliers = pipeline.match_again(left_out, unlinked)
    if not new_inliers:
        log.info("The model shows no further pairs to match, so it is kept.")
        return first
    if max(new_inliers.values()) < STRONG_INLIERS:
        log.info("None of the new pairs is strong, so the first model is kept.")
        return first
    log.info("Making a second model, with the new pairs.")
    try:
        second = _solve(job, pipeline, pipeline.database, predictor, stages, markers)
    except ReconstructionError as error:
        log.info("Kept the first model, since the second failed: %s", cause_of(error))
        return first
    return second if prefers_second(first.report, second.report) else first


def best_attempt(
    job: Job,
    pipeline: MatchingPipeline,
    workspace: Workspace,
    predictor: Predictor,
    stages: Stages,
    markers: Markers | None,
) -> Attempt:
    """A --quality that the user has given is a limit, so no further features are sought then."""
    try:
        first = Attempt(workspace.database, _solve_and_fill_gaps(job, pipeline, predictor, stages, markers))
    except ReconstructionError as error:
        first = Attempt(workspace.database, error)
    if job.photos.quality is not None:
        if not first.is_whole:
            log.info("Not trying harder, since --quality %s sets the limit.", job.photos.quality)
        return first
    folder = workspace.folder / ATTEMPTS_FOLDER
    solve_database = partial(_solve, job, pipeline, predictor=predictor, stages=stages, markers=markers)
    return try_harder(first, pipeline, folder, solve_database)


def cause_of(error: ReconstructionError) -> str:
    """Without the remedy of a finding, which is meant for users who bring tracks."""
    return error.finding.cause if isinstance(error, NoModelError) else str(error)
