"""`reconstruct`: from an input to a folder with a checked model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path

from gasfm_cli.errors import InputError, ReconstructionError
from gasfm_cli.formats.detect import locate, read_tracks
from gasfm_cli.formats.model_writer import write_model
from gasfm_cli.formats.output_folder import REPORT, check_destination, staged
from gasfm_cli.formats.projective_model import write_projective
from gasfm_cli.geometry.compiled import import_numba
from gasfm_cli.network.predictor import Predictor
from gasfm_cli.reconstruction.adjustment.colmap import quiet_colmap
from gasfm_cli.reconstruction.colors import check_images, color_points
from gasfm_cli.reconstruction.methods import solve_euclidean, solve_projective
from gasfm_cli.reconstruction.options import Job
from gasfm_cli.reconstruction.report import Report, describe_projective
from gasfm_cli.reconstruction.stages import OnProgress, Stages
from gasfm_cli.reconstruction.windows.predict import load_predictor
from gasfm_cli.scene import Tracks

Writer = Callable[[Path], None]


def _euclidean_result(job: Job, tracks: Tracks, predictor: Predictor, stages: Stages) -> tuple[Report, Writer]:
    parts, report = solve_euclidean(tracks, job.options, predictor, stages)
    if job.images:
        with stages("colour"):
            report.notes.extend(note for part in parts for note in color_points(part.model, job.images))
    if job.text and any(" " in name for name in tracks.names):
        report.warnings.append(
            "Some image names hold spaces, at which COLMAP's text reader cuts them. A binary model keeps them."
        )

    def write(folder: Path) -> None:
        for number, part in enumerate(parts):
            write_model(part.model, folder / "components" / str(number) if number else folder, job.text)

    return report, write


def _projective_result(job: Job, tracks: Tracks, predictor: Predictor, stages: Stages) -> tuple[Report, Writer]:
    model = solve_projective(tracks, job.options, predictor, stages)
    return describe_projective(tracks, model, job.options.strategy), lambda folder: write_projective(
        folder, model.cameras, model.points
    )


def run_job(job: Job, on_progress: OnProgress | None = None) -> Report:
    options, source = job.options, job.source
    if options.projective and (job.text or job.images):
        raise InputError("--projective writes no COLMAP model, so it takes neither --text nor --images.")
    check_destination(job.out, job.overwrite, [locate(source).path] if isinstance(source, Path) else [])
    import_numba()
    stages = Stages(on_progress)
    with stages("read"):
        tracks = source if isinstance(source, Tracks) else read_tracks(source, **asdict(job.reading))
        if job.images:
            check_images(job.images, tracks.names)
    with stages.uncounted():  # mostly imports
        predictor = load_predictor(options)
    try:
        with quiet_colmap():
            report, write = (_projective_result if options.projective else _euclidean_result)(
                job, tracks, predictor, stages
            )
    except ReconstructionError as error:
        raise ReconstructionError(
            f"{source if isinstance(source, Path) else 'Tracks'}: no trustworthy model: {error}."
        ) from error
    with staged(job.out, job.overwrite) as folder:
        with stages("write"):
            write(folder)
        files = sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
        report = replace(report, seconds=stages.summary(), files=files)
        (folder / REPORT).write_text(report.to_json(), encoding="utf-8")
    return report
