"""`reconstruct`: from an input to a folder with a checked model."""

from __future__ import annotations

from dataclasses import asdict, replace
from pathlib import Path

from gasfm_cli.errors import InputError, ReconstructionError
from gasfm_cli.formats.detect import locate, read_tracks
from gasfm_cli.formats.model_writer import write_model
from gasfm_cli.formats.output_folder import REPORT, check_destination, staged
from gasfm_cli.geometry.lenses import unproject
from gasfm_cli.network.predictor import Predictor
from gasfm_cli.reconstruction.bundle_adjustment import quiet_colmap
from gasfm_cli.reconstruction.colors import check_images, color_points
from gasfm_cli.reconstruction.options import Intrinsics, Job, Options
from gasfm_cli.reconstruction.paper import solve_paper, whole_scene
from gasfm_cli.reconstruction.part import Part
from gasfm_cli.reconstruction.parts import solve_parts
from gasfm_cli.reconstruction.predictors import load_predictor, tuned
from gasfm_cli.reconstruction.report import Report, describe
from gasfm_cli.reconstruction.search import Search
from gasfm_cli.reconstruction.stages import OnProgress, Stages
from gasfm_cli.reconstruction.windowed import solve_windowed
from gasfm_cli.reconstruction.windows import some_windows
from gasfm_cli.scene import Tracks

FINE_TUNE_WINDOWS = 16


def free_cameras(tracks: Tracks, intrinsics: Intrinsics) -> set[int]:
    """The ids of the cameras whose intrinsics may change."""
    wanted = {"fixed": (), "auto": (False,), "refine": (False, True)}[intrinsics]
    return {
        camera.camera_id for camera in tracks.cameras if camera.known in wanted and camera.model != "EQUIRECTANGULAR"
    }


def solve_euclidean(
    tracks: Tracks, options: Options, predictor: Predictor, stages: Stages
) -> tuple[list[Part], Report]:
    def solve(part: Tracks) -> Part:
        free, own = free_cameras(part, options.intrinsics), predictor
        if options.strategy != "windows":
            own = tuned(predictor, [whole_scene(unproject(part))], options, stages)
            return solve_paper(part, free, own, options.max_error_px, stages)
        if options.fine_tune:
            own = tuned(
                predictor, [window.core for window in some_windows(unproject(part), FINE_TUNE_WINDOWS)], options, stages
            )
        return solve_windowed(part, free, Search(own, stages, options.max_error_px, options.seed))

    with quiet_colmap():
        parts, reasons = solve_parts(tracks, solve)
    return parts, describe(tracks, parts, reasons, options.strategy)


def _write(parts: list[Part], folder: Path, text: bool) -> None:
    for number, part in enumerate(parts):
        write_model(part.model, folder / "components" / str(number) if number else folder, text)


def run_job(job: Job, on_progress: OnProgress | None = None) -> Report:
    options, source = job.options, job.source
    if options.projective and (job.text or job.images):
        raise InputError("--projective writes no COLMAP model, so it takes neither --text nor --images.")
    check_destination(job.out, job.overwrite, [locate(source).path] if isinstance(source, Path) else [])
    stages = Stages(on_progress)
    with stages("read"):
        tracks = source if isinstance(source, Tracks) else read_tracks(source, **asdict(job.reading))
        if job.images:
            check_images(job.images, tracks.names)
    with stages.uncounted():  # mostly imports
        predictor = load_predictor(options)
    try:
        parts, report = solve_euclidean(tracks, options, predictor, stages)
    except ReconstructionError as error:
        raise ReconstructionError(
            f"{source if isinstance(source, Path) else 'Tracks'}: no trustworthy model: {error}."
        ) from error
    if job.images:
        with stages("colour"):
            report.notes.extend(note for part in parts for note in color_points(part.model, job.images))
    if job.text and any(" " in name for name in tracks.names):
        report.warnings.append(
            "Some image names hold spaces, at which COLMAP's text reader cuts them. A binary model keeps them."
        )
    with staged(job.out, job.overwrite) as folder:
        with stages("write"):
            _write(parts, folder, job.text)
        files = sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
        report = replace(report, seconds=stages.summary(), files=files)
        (folder / REPORT).write_text(report.to_json(), encoding="utf-8")
    return report
