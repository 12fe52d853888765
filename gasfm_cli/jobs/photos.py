"""`reconstruct` for photos or a video: features and matches into a database, and a model from that."""

from __future__ import annotations

import os
from contextlib import closing, suppress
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
from gasfm_cli.jobs.gaps import left_out_groups, missing_links
from gasfm_cli.jobs.log import RunLog
from gasfm_cli.jobs.result import Result, solve, write_result
from gasfm_cli.network.predictor import Predictor
from gasfm_cli.runtime.stages import Stages
from gasfm_cli.sfm.colmap.reconstruction import quiet_colmap
from gasfm_cli.sfm.options import Job, Options
from gasfm_cli.strategies.predictors import load_predictor
from gasfm_cli.strategies.report import Report, ViewRecord, status_for

TOLERATED_REDUCTION = 2.0  # up to here the default --max-error is wide enough for features from a reduced photo
MAX_NAMED = 20  # unusable photos with a warning each; `left_out` has them all


def _check_camera_option(text: str) -> None:
    """Try it on a token track now, rather than on the real ones after all the matching."""
    token = assemble(Path("--camera"), np.arange(2), np.zeros(2, int), np.ones((2, 2)), num_views=2, num_tracks=1)
    with_camera_option(token, text)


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
    return replace(job.options, max_error_px=Options.max_error_px * reduction / TOLERATED_REDUCTION)


def _map(job: Job, front_end: MatchingPipeline, predictor: Predictor, stages: Stages) -> Result:
    if not any(front_end.inliers.values()):
        raise ReconstructionError("No two pictures match.")
    with stages("read"):
        tracks = read_tracks(front_end.database.flushed())
        if job.reading.camera is not None:
            tracks = with_camera_option(tracks, job.reading.camera)
            front_end.database.replace_cameras(tracks.cameras)
        if job.reading.rig is not None:
            tracks = with_rig_config(tracks, job.reading.rig)
    return solve(tracks, job.options, predictor, stages)


def _merit(result: Result) -> tuple[bool, bool, int]:
    """A closed loop is worth more than the last view or two, so models that are both ok tie."""
    report = result.report
    return report.status != "doubtful", report.status == "ok", 0 if report.status == "ok" else report.registered


def _map_and_fill_gaps(job: Job, front_end: MatchingPipeline, predictor: Predictor, stages: Stages) -> Result:
    """A second model is made only if matching again has found what the first one lacked."""
    result = _map(job, front_end, predictor, stages)
    with stages("gaps"):
        left_out = left_out_groups(result.report)
        unlinked = missing_links(result.models[0], front_end.loop_candidates) if result.models else set()
    found = front_end.match_again(left_out, unlinked)
    if max(found.values(), default=0) >= STRONG_INLIERS:
        with suppress(ReconstructionError):
            second = _map(job, front_end, predictor, stages)
            return max(second, result, key=_merit)
    return result


def _with_photo_findings(report: Report, catalog: Catalog, front_end: MatchingPipeline) -> Report:
    """Photos that could not be used count among the views that are left out."""
    skipped = sorted(front_end.skipped, key=lambda photo: photo.image_id)
    views = report.views + [ViewRecord(photo.image_id, photo.name, None, None, photo.reason) for photo in skipped]
    notes = [finding.message for finding in front_end.findings()]
    warnings = [f"{photo.name} was not used: {photo.reason}." for photo in skipped[:MAX_NAMED]]
    if len(skipped) > MAX_NAMED:
        warnings.append(f"{len(skipped) - MAX_NAMED:,} more photos were not used. report.json names them.")
    warnings += advice.for_left_out(front_end, [view.image_id for view in report.views if view.reason])
    return replace(
        report,
        status=status_for(report.registered, len(views)) if report.status == "ok" else report.status,
        num_views=len(views),
        views=sorted(views, key=lambda view: view.image_id),
        notes=notes + report.notes,
        warnings=warnings + report.warnings,
    )


def _store_richer_cameras(result: Result, database: MatchDatabase) -> None:
    """COLMAP goes on from a model only if its cameras' models are those of the database."""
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
            front_end = MatchingPipeline(catalog, database, workers, matching, stages)
            front_end.extract()
            require_two_photos(source, len(front_end.photos), front_end.skipped)
            front_end.match()
            try:
                result = _map_and_fill_gaps(job, front_end, predictor, stages)
            except ReconstructionError as error:
                cause = str(error).split(". ")[0].rstrip(".")  # without its remedy, which is for those who bring tracks
                raise ReconstructionError(
                    f"{source}: no trustworthy model. {cause}. {advice.after_failure(front_end)} "
                    f"The matches are kept in {workspace.database}."
                ) from error
            _store_richer_cameras(result, database)
            result = replace(result, report=_with_photo_findings(result.report, catalog, front_end))
        photos = workspace.frames if catalog.is_video else source
        kept = [workspace.database, workspace.frames] if catalog.is_video else [workspace.database]
        return write_result(result, replace(job, images=photos), run_log, kept)
