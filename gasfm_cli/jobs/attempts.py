"""Make a model from the matches, and further ones where more matches may give a better one."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from gasfm_cli.errors import ReconstructionError
from gasfm_cli.frontend.database import MatchDatabase
from gasfm_cli.frontend.pairs.selection import STRONG_INLIERS
from gasfm_cli.frontend.pipeline import MatchingPipeline
from gasfm_cli.frontend.workspace import Workspace
from gasfm_cli.io.base.cameras import with_camera_option
from gasfm_cli.io.colmap.rig_config import with_rig_config
from gasfm_cli.jobs.findings import NO_VERIFIED_PAIRS
from gasfm_cli.jobs.gaps import left_out_groups, left_out_of_drafts, missing_links, prefers_second, supersedes_draft
from gasfm_cli.jobs.harder import Attempt, try_harder
from gasfm_cli.jobs.markers import Markers, read_with_corners
from gasfm_cli.jobs.result import Result, solve
from gasfm_cli.jobs.survey import with_survey
from gasfm_cli.jobs.thumbnails import FindPhoto, thumbnails_of
from gasfm_cli.network.predictor import Predictor
from gasfm_cli.runtime.stages import Stages
from gasfm_cli.scene import Tracks
from gasfm_cli.scene.findings import NoModelError
from gasfm_cli.sfm.colmap.reconstruction import quiet_colmap
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.options import Job
from gasfm_cli.strategies.solve import draft_models

log = logging.getLogger(__name__)

ATTEMPTS_FOLDER = "attempts"  # in the workspace


@dataclass(frozen=True)
class _Mapper:
    """From a database to models. The database is the pipeline's, or a copy with more matches."""

    job: Job
    pipeline: MatchingPipeline
    predictor: Predictor
    stages: Stages
    markers: Markers | None

    def read(self, database: MatchDatabase) -> Tracks:
        reading = self.job.reading
        with self.stages("read"):
            tracks = read_with_corners(database, self.markers)
            if reading.camera is not None:
                log.info("The intrinsics start from --camera %s.", reading.camera)
                tracks = with_camera_option(tracks, reading.camera)
                database.replace_cameras(tracks.cameras)
            if reading.rig is not None:
                tracks = with_rig_config(tracks, reading.rig)
            return with_survey(tracks, self.job)

    def draft(self, tracks: Tracks) -> list[Model]:
        thumbnails = thumbnails_of(self._find_photo, tracks)
        with quiet_colmap():
            return draft_models(tracks, self.job.options, self.predictor, self.stages, thumbnails)

    def solve_tracks(self, tracks: Tracks, drafts: Sequence[Model] = ()) -> Result:
        options = self.job.options
        return solve(tracks, options, self.predictor, self.stages, self._find_photo, self.pipeline.pyramid, drafts)

    def solve(self, database: MatchDatabase) -> Result:
        return self.solve_tracks(self.read(database))

    @property
    def _find_photo(self) -> FindPhoto:
        return {photo.name: photo.path for photo in self.pipeline.photos.values()}.get


def _second_model(mapper: _Mapper, left_out: list[set[int]], main: Model | None) -> Result | None:
    """None unless matching again finds what the first model, `main`, lacks."""
    pipeline = mapper.pipeline
    with mapper.stages("gaps"):
        unlinked = missing_links(main, pipeline.loop_candidates) if main else set()
    new_inliers = pipeline.match_again(left_out, unlinked)
    if not new_inliers:
        log.info("The model shows no further pairs to match, so it is kept.")
        return None
    if max(new_inliers.values()) < STRONG_INLIERS:
        log.info("None of the new pairs is strong, so the first model is kept.")
        return None
    log.info("Making a second model, with the new pairs.")
    try:
        return mapper.solve(pipeline.database)
    except ReconstructionError as error:
        log.info("Kept the first model, since the second failed: %s", cause_of(error))
        return None


def _solve_and_fill_gaps(mapper: _Mapper) -> Result:
    """A video's loops are matched only after a first model, so that one is a draft until it turns out to be needed."""
    pipeline = mapper.pipeline
    if not any(pipeline.inliers.values()) and not (mapper.markers and mapper.markers.link_photos):
        raise NoModelError(NO_VERIFIED_PAIRS())
    tracks = mapper.read(pipeline.database)
    if drafts := mapper.draft(tracks) if pipeline.loop_candidates else []:
        second = _second_model(mapper, left_out_of_drafts(tracks, drafts), drafts[0])
        if second and supersedes_draft(second.report, drafts[0]):
            return second
        first = mapper.solve_tracks(tracks, drafts)
    else:
        first = mapper.solve_tracks(tracks)
        second = _second_model(mapper, left_out_groups(first.report), next(iter(first.models), None))
    return second if second and prefers_second(first.report, second.report) else first


def best_attempt(
    job: Job,
    pipeline: MatchingPipeline,
    workspace: Workspace,
    predictor: Predictor,
    stages: Stages,
    markers: Markers | None,
) -> Attempt:
    """A --quality that the user has given is a limit, so no further features are sought then."""
    mapper = _Mapper(job, pipeline, predictor, stages, markers)
    try:
        first = Attempt(workspace.database, _solve_and_fill_gaps(mapper))
    except ReconstructionError as error:
        first = Attempt(workspace.database, error)
    if job.photos.quality is not None:
        if not first.is_whole:
            log.info("Not trying harder, since --quality %s sets the limit.", job.photos.quality)
        return first
    return try_harder(first, pipeline, workspace.folder / ATTEMPTS_FOLDER, mapper.solve)


def cause_of(error: ReconstructionError) -> str:
    """Without the remedy of a finding, which is meant for users who bring tracks."""
    return error.finding.cause if isinstance(error, NoModelError) else str(error)
