"""`reconstruct` for photos or a video: features and matches into a database, and a model from that."""

from __future__ import annotations

import logging
import os
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from statistics import median

import numpy as np

from gasfm_cli.errors import InputError, ReconstructionError
from gasfm_cli.frontend.capture import read_capture, require_two_photos
from gasfm_cli.frontend.database import MatchDatabase
from gasfm_cli.frontend.features.extractor import FeatureExtractor
from gasfm_cli.frontend.features.sift import SiftExtractor
from gasfm_cli.frontend.images.catalog import Catalog
from gasfm_cli.frontend.matching.brute_force import BruteForceMatcher
from gasfm_cli.frontend.matching.matcher import FeatureMatcher
from gasfm_cli.frontend.matching_options import MatchingOptions
from gasfm_cli.frontend.pairs.selection import STRONG_INLIERS
from gasfm_cli.frontend.pipeline import MatchingPipeline
from gasfm_cli.frontend.resume import database_source, discard_stale_database
from gasfm_cli.frontend.workers.local import open_workers
from gasfm_cli.frontend.workspace import DATABASE, FRAMES, Workspace, open_workspace
from gasfm_cli.io.base.assemble import assemble
from gasfm_cli.io.base.cameras import with_camera_option
from gasfm_cli.io.colmap.rig_config import RIG_OR_PER_IMAGE, read_rig_config, with_rig_config
from gasfm_cli.io.detect import read_tracks
from gasfm_cli.io.output.folder import check_destination
from gasfm_cli.jobs import advice
from gasfm_cli.jobs.findings import NO_VERIFIED_PAIRS
from gasfm_cli.jobs.gaps import left_out_groups, missing_links, prefers_second
from gasfm_cli.jobs.log import RunLog, log_findings
from gasfm_cli.jobs.result import Result, solve, write_result
from gasfm_cli.network.predictor import Predictor
from gasfm_cli.runtime.stages import Stages
from gasfm_cli.scene.findings import NoModelError
from gasfm_cli.sfm.colmap.reconstruction import quiet_colmap
from gasfm_cli.sfm.options import Job, Options
from gasfm_cli.strategies.predictors import load_predictor
from gasfm_cli.strategies.report import Report

log = logging.getLogger(__name__)

TOLERATED_REDUCTION = 2.0  # up to here the default --max-error is wide enough for features from a reduced photo


def _check_camera_option(text: str) -> None:
    """Try it on a dummy track now, rather than on the real ones after all the matching."""
    dummy = assemble(Path("--camera"), np.arange(2), np.zeros(2, int), np.ones((2, 2)), num_views=2, num_tracks=1)
    with_camera_option(dummy, text)


def _check_job(job: Job, source: Path) -> None:
    masks = job.photos.masks
    if job.images and job.images.resolve() != source.resolve():
        raise InputError(f"--images is for tracks. The colours come from {source} itself, so leave it out.")
    if masks and not os.path.isdir(masks):
        raise InputError(f"{masks}: is not a folder. Give --masks the folder of the masks.")
    for folder in (source, masks):
        if folder and job.out.resolve().is_relative_to(folder.resolve()):
            raise InputError(f"{job.out}: lies in {folder}, which gasfm never writes to. Choose an --out beside it.")
    if source.resolve().is_relative_to(Workspace.inside(job.out).folder.resolve()):
        raise InputError(f"{job.out}: holds the input, which gasfm never changes. Choose another --out.")
    if job.reading.camera is not None:
        _check_camera_option(job.reading.camera)
    if job.reading.rig is not None:
        if job.reading.camera_per_image:
            raise InputError(RIG_OR_PER_IMAGE)
        read_rig_config(job.reading.rig)
    places = [DATABASE] if source.is_dir() else [DATABASE, FRAMES]
    check_destination(job.out, job.overwrite, [source], places)


def _for_reduced_photos(job: Job, catalog: Catalog) -> Options:
    """Features of very large photos are too coarse for the default limit on the error."""
    reduction = median(job.photos.effort.reduction(photo.header.size) for photo in catalog.photos)
    if job.options.max_error_px != Options.max_error_px or reduction <= TOLERATED_REDUCTION:
        return job.options
    max_error_px = Options.max_error_px * reduction / TOLERATED_REDUCTION
    log.info(
        "Raised --max-error to %.1f px, since features are found in photos reduced %.1f times.", max_error_px, reduction
    )
    return replace(job.options, max_error_px=max_error_px)


def _solve(job: Job, pipeline: MatchingPipeline, predictor: Predictor, stages: Stages) -> Result:
    """A model from the matches so far."""
    if not any(pipeline.inliers.values()):
        raise NoModelError(NO_VERIFIED_PAIRS())
    with stages("read"):
        tracks = read_tracks(pipeline.database.flushed())
        if job.reading.camera is not None:
            log.info("The intrinsics start from --camera %s.", job.reading.camera)
            tracks = with_camera_option(tracks, job.reading.camera)
            pipeline.database.replace_cameras(tracks.cameras)
        if job.reading.rig is not None:
            tracks = with_rig_config(tracks, job.reading.rig)
    return solve(tracks, job.options, predictor, stages)


def _solve_and_fill_gaps(job: Job, pipeline: MatchingPipeline, predictor: Predictor, stages: Stages) -> Result:
    """A second model is made only if matching again has found what the first one lacked."""
    first = _solve(job, pipeline, predictor, stages)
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
        second = _solve(job, pipeline, predictor, stages)
    except ReconstructionError as error:
        log.info("Kept the first model, since the second failed: %s", _cause_of(error))
        return first
    return second if prefers_second(first.report, second.report) else first


def _cause_of(error: ReconstructionError) -> str:
    """Without the remedy of a finding, which is meant for users who bring tracks."""
    return error.finding.cause if isinstance(error, NoModelError) else str(error)


def _with_photo_findings(report: Report, pipeline: MatchingPipeline) -> Report:
    """Photos that could not be read count among the views that are left out."""
    left_out = [view.image_id for view in report.views if view.reason]
    findings = [*pipeline.findings(), *advice.for_skipped(pipeline.skipped), *advice.for_left_out(pipeline, left_out)]
    report = report.with_unused_views({photo.image_id: photo.name for photo in pipeline.skipped})
    return report.with_findings(findings)


def _store_changed_camera_models(result: Result, database: MatchDatabase) -> None:
    """COLMAP can continue from a model only if its cameras' models are those of the database."""
    if result.models:
        stored = database.camera_models()
        cameras = result.models[0].tracks.cameras
        database.replace_cameras(
            [camera for camera in cameras if stored.get(camera.camera_id, camera.model) != camera.model]
        )


def run_photo_job(
    job: Job,
    source: Path,
    run_log: RunLog,
    extractor: FeatureExtractor = SiftExtractor(),
    matcher: FeatureMatcher = BruteForceMatcher(),
) -> Report:
    """`source` is a folder of photos or a video. Pass an `extractor` or a `matcher` to replace the built-in one."""
    _check_job(job, source)
    run_log.accept_folder()
    stages = run_log.stages
    matching = MatchingOptions(
        extractor, matcher, job.photos.effort, seed=job.options.seed, camera_per_image=job.reading.camera_per_image
    )
    with stages.uncounted():  # mostly imports
        predictor = load_predictor(job.options)
    with quiet_colmap(), open_workers(job.photos.cluster) as workers, open_workspace(job.out) as workspace:
        catalog = read_capture(source, workspace, job.photos, job.options.gps, stages)
        run_log.begin_work()
        job = replace(job, options=_for_reduced_photos(job, catalog))
        discard_stale_database(workspace, database_source(catalog, matching, job.options.gps))
        with closing(MatchDatabase(workspace.database)) as database:
            pipeline = MatchingPipeline(catalog, database, workers, matching, stages)
            pipeline.extract()
            require_two_photos(source, len(pipeline.photos), pipeline.skipped)
            pipeline.match()
            try:
                result = _solve_and_fill_gaps(job, pipeline, predictor, stages)
            except ReconstructionError as error:
                diagnosis = advice.after_failure(pipeline)
                log_findings([*pipeline.findings(), *advice.for_skipped(pipeline.skipped), diagnosis])
                raise ReconstructionError(
                    f"{source}: no trustworthy model. {_cause_of(error)} {diagnosis.message} "
                    f"The matches are kept in {workspace.database}."
                ) from error
            _store_changed_camera_models(result, database)
            result = replace(result, report=_with_photo_findings(result.report, pipeline))
        photos = workspace.frames if catalog.is_video else source
        kept = [workspace.database, workspace.frames] if catalog.is_video else [workspace.database]
        return write_result(result, replace(job, images=photos), run_log, kept)
