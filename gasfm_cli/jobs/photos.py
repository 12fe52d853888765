"""`reconstruct` for photos or a video: features and matches into a database, and a model from that."""

from __future__ import annotations

import logging
import shutil
from collections.abc import Sequence
from contextlib import closing, nullcontext
from dataclasses import replace
from pathlib import Path
from statistics import median

from gasfm_cli.errors import ReconstructionError
from gasfm_cli.frontend.capture import gather_images, read_capture, require_two_photos
from gasfm_cli.frontend.database import MatchDatabase
from gasfm_cli.frontend.features.extractor import FeatureExtractor
from gasfm_cli.frontend.features.sift import SiftExtractor
from gasfm_cli.frontend.features.spherical import reduction_for
from gasfm_cli.frontend.images.catalog import Catalog
from gasfm_cli.frontend.images.projections import with_projections
from gasfm_cli.frontend.markers.matches import store_corners
from gasfm_cli.frontend.matching.coarse_to_fine import CoarseToFineMatcher
from gasfm_cli.frontend.matching.matcher import FeatureMatcher
from gasfm_cli.frontend.matching_options import MatchingOptions
from gasfm_cli.frontend.pipeline import MatchingPipeline
from gasfm_cli.frontend.resume import database_source, discard_stale_database
from gasfm_cli.frontend.workers.local import open_workers
from gasfm_cli.frontend.workspace import DATABASE, Workspace, open_workspace
from gasfm_cli.jobs import advice
from gasfm_cli.jobs.attempts import best_attempt, cause_of
from gasfm_cli.jobs.between.stage import pose_frames_between
from gasfm_cli.jobs.log import RunLog, log_findings
from gasfm_cli.jobs.markers import Markers, find_in_photos, with_marker_scale
from gasfm_cli.jobs.photo_checks import can_track, check_photo_job
from gasfm_cli.jobs.result import Result, write_result
from gasfm_cli.jobs.survey import check_survey
from gasfm_cli.runtime.kernels.ahead import loading_ahead
from gasfm_cli.runtime.stages import Stages
from gasfm_cli.scene.findings import Finding
from gasfm_cli.sfm.calibration.findings import ZOOM
from gasfm_cli.sfm.colmap.reconstruction import quiet_colmap
from gasfm_cli.sfm.options import Job, Options
from gasfm_cli.sfm.shutter.findings import STABILISED
from gasfm_cli.strategies.predictors import load_predictor
from gasfm_cli.strategies.report import Report

log = logging.getLogger(__name__)

TOLERATED_REDUCTION = 2.0  # up to here the default --max-error is wide enough for features from a reduced photo


def for_reduced_photos(job: Job, catalog: Catalog) -> Options:
    """Features of very large photos are too coarse for the default limit on the error."""
    reduction = median(reduction_for(photo.header, job.photos.effort) for photo in catalog.photos)
    if job.options.max_error_px is not None or reduction <= TOLERATED_REDUCTION:
        return job.options
    max_error_px = job.options.inlier_limit_px * reduction / TOLERATED_REDUCTION
    log.info(
        "Raised --max-error to %.1f px, since features are found in photos reduced %.1f times.", max_error_px, reduction
    )
    return replace(job.options, max_error_px=max_error_px)


def _with_photo_findings(report: Report, pipeline: MatchingPipeline) -> Report:
    """Photos that could not be read count among the views that are left out."""
    left_out = [view.image_id for view in report.views if view.reason and view.image_id in pipeline.photos]
    findings = [*pipeline.findings(), *advice.for_skipped(pipeline.skipped), *advice.for_left_out(pipeline, left_out)]
    report = report.with_unused_views({photo.image_id: photo.name for photo in pipeline.skipped})
    return report.with_findings(findings)


def _completed(
    result: Result,
    catalog: Catalog,
    database_file: Path,
    workspace: Workspace,
    job: Job,
    stages: Stages,
    markers: Markers | None,
) -> tuple[Result, Path]:
    """What the models add to the database goes into a copy, so that a resumed run finds what it left."""
    is_split = any(finding.kind in (ZOOM, STABILISED) for model in result.models[:1] for finding in model.findings)
    tracks_frames = catalog.between or job.photos.all_frames
    copy = shutil.copyfile(database_file, workspace.fresh_result(DATABASE))
    with closing(MatchDatabase(copy)) as database:
        if markers and markers.detections:
            store_corners(database, markers.detections)
        _store_aligned_keypoints(result, database)
        if is_split:
            database.split_cameras(result.models[0].reconstruction)
        if tracks_frames:
            result = pose_frames_between(result, catalog, database, job.options, stages)
            database.split_cameras(result.models[0].reconstruction)  # those of the frames of a zoom
    return result, copy


def _with_times(report: Report, catalog: Catalog) -> Report:
    times_s = {photo.image_id: photo.frame.time_s for photo in (*catalog.photos, *catalog.between) if photo.frame}
    return replace(report, views=[replace(view, time_s=times_s.get(view.image_id)) for view in report.views])


def _store_changed_camera_models(result: Result, database: MatchDatabase) -> None:
    """COLMAP can continue from a model only if its cameras' models are those of the database."""
    if result.models:
        stored = database.camera_models()
        cameras = result.models[0].tracks.cameras
        database.replace_cameras(
            [camera for camera in cameras if stored.get(camera.camera_id, camera.model) != camera.model]
        )


def _store_aligned_keypoints(result: Result, database: MatchDatabase) -> None:
    """COLMAP's triangulator takes the keypoints of the database, so they must be those of the models."""
    for model in result.models:
        keypoints = model.tracks.all_keypoints()[0]
        for view_idx in model.poses.registered.nonzero()[0]:
            database.move_keypoints(int(model.tracks.image_ids[view_idx]), keypoints[view_idx])


def run_photo_job(
    job: Job,
    source: Path,
    run_log: RunLog,
    extractor: FeatureExtractor = SiftExtractor(),
    matcher: FeatureMatcher = CoarseToFineMatcher(),
    findings: Sequence[Finding] = (),
) -> Report:
    """`source` is a folder of photos or a video. Pass an `extractor` or a `matcher` to replace the built-in one."""
    check_photo_job(job, source)
    run_log.accept_folder()
    stages = run_log.stages
    matching = MatchingOptions(
        extractor, matcher, job.photos.effort, seed=job.options.seed, camera_per_image=job.reading.camera_per_image
    )
    with stages.uncounted():  # mostly imports
        predictor = load_predictor(job.options)
    with quiet_colmap(), open_workers(job.photos.cluster) as workers, open_workspace(job.out) as workspace:
        catalog = read_capture(source, workspace, job.photos, job.options.gps, stages, may_track=can_track(job))
        catalog = with_projections(catalog, job.reading.camera)
        require_two_photos(source, len(catalog.photos), catalog.skipped)
        check_survey(job, catalog.photos)
        run_log.begin_work()
        job = replace(job, options=for_reduced_photos(job, catalog))
        discard_stale_database(workspace, database_source(catalog, matching, job.options.gps))
        with closing(MatchDatabase(workspace.database)) as database:
            pipeline = MatchingPipeline(catalog, database, workers, matching, stages)
            with loading_ahead():
                pipeline.extract()
                require_two_photos(source, len(pipeline.photos), pipeline.skipped)
                pipeline.match()
            markers = find_in_photos(job.photos.markers, pipeline)
            attempt = best_attempt(job, pipeline, workspace, predictor, stages, markers)
            result = attempt.outcome
            if isinstance(result, ReconstructionError):
                diagnosis = advice.after_failure(pipeline)
                log_findings([*pipeline.findings(), *advice.for_skipped(pipeline.skipped), diagnosis])
                raise ReconstructionError(
                    f"{source}: no trustworthy model. {cause_of(result)} {diagnosis.message} "
                    f"The matches are kept in {workspace.database}."
                ) from result
            is_first = attempt.database == workspace.database
            with nullcontext(database) if is_first else closing(MatchDatabase(attempt.database)) as solved:
                _store_changed_camera_models(result, solved)
                database_file = solved.flushed()
            result = with_marker_scale(result, markers, job.options.inlier_limit_px)
            result, database_file = _completed(result, catalog, database_file, workspace, job, stages, markers)
            result = replace(result, report=_with_photo_findings(result.report, pipeline))
        result = replace(result, report=_with_times(result.report, catalog).with_findings(findings))
        images = gather_images(catalog, workspace) if catalog.has_clips else source
        kept = [database_file, images] if catalog.has_clips else [database_file]
        return write_result(result, replace(job, images=images), run_log, kept)
