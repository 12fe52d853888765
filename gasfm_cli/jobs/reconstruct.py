"""`reconstruct`: from an input to a folder with a checked model."""

from __future__ import annotations

import importlib
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

from gasfm_cli.errors import InputError, ReconstructionError
from gasfm_cli.frontend.extras import require_extra
from gasfm_cli.frontend.images.files import photo_path
from gasfm_cli.frontend.settings import PhotoOptions
from gasfm_cli.io.base.given_tracks import checked_tracks
from gasfm_cli.io.detect import locate, read_tracks
from gasfm_cli.jobs.colors import check_images
from gasfm_cli.jobs.destination import check_track_destination
from gasfm_cli.jobs.log import OnLine, RunLog, log_findings
from gasfm_cli.jobs.result import solve, write_result
from gasfm_cli.jobs.source import choose_input
from gasfm_cli.jobs.survey import with_survey
from gasfm_cli.runtime.compiled import num_threads
from gasfm_cli.runtime.kernels import loader
from gasfm_cli.runtime.kernels.ahead import compiling_ahead
from gasfm_cli.runtime.stages import OnProgress, Stages
from gasfm_cli.scene import Finding, Tracks
from gasfm_cli.sfm.options import Job
from gasfm_cli.strategies.predictors import load_predictor
from gasfm_cli.strategies.report import Report


def _has_photo_options(job: Job) -> bool:
    """Programs pass the quality "medium" with any input, since it was the default."""
    return job.photos not in (PhotoOptions(), PhotoOptions(quality="medium"))


def _run_track_job(job: Job, run_log: RunLog, findings: tuple[Finding, ...]) -> Report:
    stages = run_log.stages
    source = job.source
    track_file = locate(source).path if isinstance(source, Path) else None
    if _has_photo_options(job):
        raise InputError(
            "--quality, --masks, --markers, --all-frames and --cluster are for photos and video, "
            "but the input holds tracks."
        )
    check_track_destination(job, track_file)
    run_log.accept_folder()
    with stages("read"):
        tracks = checked_tracks(source) if isinstance(source, Tracks) else read_tracks(source, **asdict(job.reading))
        tracks = with_survey(tracks, job)
        if job.images:
            check_images(job.images, tracks.names)
    with stages.uncounted():  # mostly imports
        predictor = load_predictor(job.options)
    run_log.begin_work()
    try:
        find_photo = partial(photo_path, job.images) if job.images else None
        result = solve(tracks, job.options, predictor, stages, find_photo)
    except ReconstructionError as error:
        log_findings(tracks.findings)
        name = source if isinstance(source, Path) else "Tracks"
        raise ReconstructionError(f"{name}: no trustworthy model. {error}") from error
    return write_result(replace(result, report=result.report.with_findings(findings)), job, run_log)


def _run_extension(job: Job, model: Path, run_log: RunLog) -> Report:
    if job.photos.cluster is not None:
        require_extra("cluster", "--cluster")
    with run_log.stages.uncounted():
        from gasfm_cli.jobs.extend.job import run_extension

    return run_extension(job, model, run_log)


def _import_libraries() -> None:
    """Every run needs them, but they would be imported on first use, and so count as the work of some stage."""
    importlib.import_module("numpy.ma")  # for np.unique and np.median
    importlib.import_module("numpy.random")
    loader.import_libraries()


def _run(job: Job, run_log: RunLog) -> Report:
    if job.options.projective and (job.text or job.images):
        raise InputError("--projective writes no COLMAP model, so it takes neither --text nor --images.")
    with run_log.stages.uncounted():
        _import_libraries()
    if job.extend is not None:
        return _run_extension(job, job.extend, run_log)
    if isinstance(job.source, Tracks):
        return _run_track_job(job, run_log, findings=())
    choice = choose_input(job.source, job.reading.encoding, _has_photo_options(job))
    if not choice.is_capture:
        return _run_track_job(job, run_log, choice.findings)
    if job.photos.cluster is not None:
        require_extra("cluster", "--cluster")
    with run_log.stages.uncounted():
        from gasfm_cli.jobs.photos import run_photo_job

    return run_photo_job(job, job.source, run_log, findings=choice.findings)


def run_job(job: Job, on_progress: OnProgress | None = None, on_log_line: OnLine | None = None) -> Report:
    run_log = RunLog(job, Stages(on_progress), on_log_line)
    with run_log.recording(), compiling_ahead(num_threads()):
        return _run(job, run_log)
