"""From a model and a folder of old and new photos to a second model that has the new photos too."""

from __future__ import annotations

import logging
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.frontend.capture import gather_images, read_capture
from gasfm_cli.frontend.extension.additions import Additions, as_path, check_old_photos, with_known_ids, with_photos
from gasfm_cli.frontend.extension.database import ExtensionDatabase, copy_database
from gasfm_cli.frontend.extension.frames import new_frames, sensor_prefixes
from gasfm_cli.frontend.extension.matching import ExtensionMatcher
from gasfm_cli.frontend.features.sift import SiftExtractor
from gasfm_cli.frontend.images.catalog import Catalog
from gasfm_cli.frontend.images.projections import with_projections
from gasfm_cli.frontend.matching.coarse_to_fine import CoarseToFineMatcher
from gasfm_cli.frontend.matching_options import MatchingOptions
from gasfm_cli.frontend.pipeline import MatchingPipeline
from gasfm_cli.frontend.resume import database_source
from gasfm_cli.frontend.workers.local import open_workers
from gasfm_cli.frontend.workspace import DATABASE, Workspace, open_workspace
from gasfm_cli.io.colmap.stored_model import StoredModel, databases_near, is_database_of
from gasfm_cli.jobs import advice
from gasfm_cli.jobs.colors import color_points
from gasfm_cli.jobs.extend.checks import check_old_files_stay, check_options, photo_folder, read_old_model
from gasfm_cli.jobs.extend.report import describe_extension
from gasfm_cli.jobs.log import RunLog
from gasfm_cli.jobs.photo_checks import check_photo_job
from gasfm_cli.jobs.photos import for_reduced_photos
from gasfm_cli.jobs.result import Result, write_result
from gasfm_cli.jobs.thumbnails import thumbnails_of
from gasfm_cli.scene import Finding
from gasfm_cli.sfm.colmap.reconstruction import quiet_colmap
from gasfm_cli.sfm.context import Context
from gasfm_cli.sfm.extend import merge
from gasfm_cli.sfm.extend.checks import has_new_pose
from gasfm_cli.sfm.extend.findings import OLD_FEATURES_EXTRACTED
from gasfm_cli.sfm.extend.stage import Extension, finish, register
from gasfm_cli.sfm.extend.tracks import local_tracks
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.options import Job
from gasfm_cli.strategies.predictors import shipped_predictor
from gasfm_cli.strategies.report import Report

log = logging.getLogger(__name__)


def _check_names(source: Path, catalog: Catalog, old: StoredModel, has_database: bool) -> None:
    old_names = set(map(as_path, old.names.values()))
    is_old = [as_path(photo.name) in old_names for photo in catalog.photos]
    if any(photo.frame and "/" not in photo.name and as_path(photo.name) in old_names for photo in catalog.photos):
        raise InputError(
            f"{source}: the frames of its only clip would get names that the model has. "
            "Put the model's images beside the clip, whose frames are then named after it."
        )
    if all(is_old):
        raise InputError(
            f"{source}: holds no usable photo that {old.images_file.parent} lacks. "
            "Add the new photos to it, under names that the model does not have."
        )
    file_names = {as_path(photo.name).name for photo in catalog.photos}
    seem_moved = all(name.name in file_names for name in old_names)
    if not any(is_old) and (seem_moved or not has_database):
        raise InputError(
            f"{source}: holds none of the model's images, such as {min(old_names)}. "
            "Give the folder of all photos, old and new, in which the model's names are the paths."
        )


def _start_database(
    workspace: Workspace, old: StoredModel, stored: Path | None, catalog: Catalog, options: MatchingOptions, gps: bool
) -> None:
    """Unless a run that was stopped has left one for the same model and photos."""
    files = [(str(path.resolve()), path.stat().st_mtime_ns) for path in filter(None, (old.images_file, stored))]
    source = f"{database_source(catalog, options, gps)} extending {files!a}"
    if workspace.holds(DATABASE, source):
        log.info("Resuming with the features and matches of an earlier run.")
        return
    workspace.discard(DATABASE)
    if stored:
        log.info("Reusing the features and matches in %s.", stored)
        copy_database(stored, workspace.database, old, catalog.photos, gps)
    workspace.record(DATABASE, source)


def _solve(old: StoredModel, additions: Additions, matcher: ExtensionMatcher, context: Context) -> Extension:
    """Photos that find no place are matched with further partners, once."""
    pipeline = matcher.pipeline
    tracks_for = partial(
        local_tracks, old, new_ids=matcher.new_ids, inliers=matcher.inliers, keypoints_of=pipeline.database.keypoints
    )
    extension = register(old, additions, tracks_for, context)
    left_out = extension.model.tracks.image_ids[~extension.model.poses.registered].tolist()
    if left_out and matcher.match_again(left_out):
        again = register(old, additions, tracks_for, context)
        extension = max(extension, again, key=lambda own: int(has_new_pose(own.model).sum()))
    paths = {photo.name: photo.path for photo in pipeline.photos.values()}
    with_photos_at_hand = replace(
        context,
        thumbnails=thumbnails_of(paths.get, extension.model.tracks),
        pyramids=lambda image_id: pipeline.pyramid(image_id) if image_id in pipeline.photos else [],
    )
    return replace(extension, model=finish(extension.model, old, with_photos_at_hand))


def _merge(old: StoredModel, extension: Extension, database: ExtensionDatabase, max_error_px: float) -> Model:
    """Into the old model's reconstruction, and into the database, which COLMAP needs to agree with it."""
    model = extension.model
    additions = merge.with_estimated_cameras(extension.additions, model, old)
    frames = new_frames(additions, old)
    database.write_images(old, additions)
    database.write_frames(old, frames)
    keypoints = model.tracks.all_keypoints()[0]
    for view in np.flatnonzero(has_new_pose(model)).tolist():
        database.move_keypoints(int(model.tracks.image_ids[view]), keypoints[view])
    grown = [image_id for image_id, own in old.keypoints.items() if database.num_features(image_id) > len(own)]
    merge.add_further_keypoints(old, database.keypoints, grown)
    if has_new_pose(model).any():
        merge.add_images(old.reconstruction, model, additions, frames)
        merge.add_observations(old, model, max_error_px)
    return replace(model, colmap=old.reconstruction)


def _color_new_points(model: Model, old: StoredModel, images: Path) -> list[Finding]:
    """From the new photos alone."""
    if not has_new_pose(model).any():
        return []
    first_id = max(int(own.max(initial=0)) for own in old.point_ids.values()) + 1
    return color_points(replace(model, poses=model.poses.only(has_new_pose(model))), images, first_id)


def run_extension(job: Job, model_path: Path, run_log: RunLog) -> Report:
    stages, gps = run_log.stages, job.options.gps
    check_options(job)
    source = photo_folder(job)
    with quiet_colmap(), stages("read"):
        old = read_old_model(model_path)
        stored = next((path for path in databases_near(old.images_file) if is_database_of(path, old)), None)
    check_old_files_stay(job, old, stored)
    check_photo_job(job, source)
    run_log.accept_folder()
    options = MatchingOptions(
        SiftExtractor(), CoarseToFineMatcher(), job.photos.effort, job.options.seed, job.reading.camera_per_image
    )
    with quiet_colmap(), open_workers(job.photos.cluster) as workers, open_workspace(job.out) as workspace:
        catalog = read_capture(source, workspace, job.photos, gps, stages, may_track=False)
        catalog = with_projections(catalog, job.reading.camera)
        _check_names(source, catalog, old, has_database=stored is not None)
        check_old_photos(with_known_ids(catalog, old.names, taken_ids=()).photos, old)
        run_log.begin_work()
        with stages("read"):
            _start_database(workspace, old, stored, catalog, options, gps)
        with closing(ExtensionDatabase(workspace.database)) as database:
            additions = database.additions(old)
            catalog = with_known_ids(catalog, {**additions.names, **old.names}, taken_ids=old.reconstruction.frames)
            additions = with_photos(
                additions, catalog.photos, old, sensor_prefixes(old), job.reading.camera, options.camera_per_image
            )
            database.write_images(old, additions)
            pipeline = MatchingPipeline(catalog, database, workers, options, stages)
            matcher = ExtensionMatcher(old, database, pipeline)
            matcher.extract()
            _check_names(source, replace(catalog, photos=list(pipeline.photos.values())), old, has_database=True)
            matcher.match()
            solver_options = for_reduced_photos(job, catalog)
            extension = _solve(old, additions, matcher, Context(shipped_predictor(), solver_options, stages))
            workspace.record(DATABASE, "finished")  # from here on it is not what a resumed run expects
            with stages("merge"):
                model = _merge(old, extension, database, solver_options.inlier_limit_px)
                report = describe_extension(old, model, gps)
        images = gather_images(catalog, workspace) if catalog.has_clips else source
        with stages("colour"):
            findings = [*catalog.findings, *_color_new_points(model, old, images)]
        skipped = [photo for photo in pipeline.skipped if photo.image_id not in old.names]
        findings += [*advice.for_skipped(skipped), *([] if stored else [OLD_FEATURES_EXTRACTED()])]
        report = report.with_unused_views({photo.image_id: photo.name for photo in skipped}).with_findings(findings)
        extras = [workspace.database, images] if catalog.has_clips else [workspace.database]
        return write_result(Result(report, [model]), replace(job, images=None), run_log, extras)
