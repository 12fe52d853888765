"""`gasfm reconstruct`."""

from __future__ import annotations

import gc
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING, Annotated

import typer

from gasfm_cli.cli.arguments import (
    CameraOption,
    CameraPerImage,
    Device,
    Encoding,
    FineTune,
    Input,
    Overwrite,
    Projective,
    ReportOption,
    Seed,
    StrategyOption,
    Weights,
)
from gasfm_cli.cli.console import announce_compiling, progress, say
from gasfm_cli.errors import InputError
from gasfm_cli.reconstruction.options import Intrinsics, Job, Options, Reading

if TYPE_CHECKING:
    from gasfm_cli.reconstruction.report import Report


def _summarize(report: Report, out: Path) -> None:
    for note in report.notes:
        say(f"Note: {note}", "dim")
    if estimated := [camera for camera in report.cameras if camera.estimated]:
        focal, start = median(c.focal_px for c in estimated), median(c.input_focal_px for c in estimated)
        which = f"the median of {len(estimated)} cameras; " if len(estimated) > 1 else ""
        say(f"Estimated the focal length: {focal:.1f} px ({which}started from {start:.1f}).")
    for reason, count in report.reasons().most_common(5):
        say(f"Left out {count} {'view' if count == 1 else 'views'}: {reason}.", "yellow")
    for warning in report.warnings:
        say(f"Warning: {warning}", "yellow")
    say(
        f"{report.status}: {report.registered} of {report.num_views} views, {report.num_points:,} points, "
        f"{report.mean_error_px:.2f} px mean error, {report.seconds['total']:.1f} s. Written to {out}",
        "bold green" if report.status == "ok" else "bold yellow",
    )


def reconstruct(
    source: Input,
    out: Annotated[Path, typer.Option(help="The folder for the model.", show_default=False)],
    weights: Weights = None,
    strategy: StrategyOption = "windows",
    device: Device = "auto",
    seed: Seed = 0,
    overwrite: Overwrite = False,
    text: Annotated[bool, typer.Option("--text", help="Write a text model, not a binary one.")] = False,
    images: Annotated[Path | None, typer.Option(help="The folder of the photos, to colour the points.")] = None,
    camera: CameraOption = None,
    camera_per_image: CameraPerImage = False,
    encoding: Encoding = None,
    refine_intrinsics: Annotated[
        bool, typer.Option("--refine-intrinsics", help="Refine known intrinsics too.")
    ] = False,
    fixed_intrinsics: Annotated[
        bool, typer.Option("--fixed-intrinsics", help="Change no intrinsics, not even guesses.")
    ] = False,
    max_error: Annotated[float, typer.Option(metavar="PX", help="The largest reprojection error of an inlier.")] = 4.0,
    projective: Projective = False,
    fine_tune: FineTune = None,
    report: ReportOption = None,
) -> None:
    """Find the cameras and points of a scene, and write a COLMAP model."""
    if refine_intrinsics and fixed_intrinsics:
        raise InputError("--refine-intrinsics and --fixed-intrinsics exclude each other. Give one.")
    intrinsics: Intrinsics = "refine" if refine_intrinsics else "fixed" if fixed_intrinsics else "auto"
    options = Options(weights, strategy, device, seed, intrinsics, projective, fine_tune, max_error)
    job = Job(source, out, options, Reading(camera, camera_per_image, encoding), images, text, overwrite)
    with progress() as update:
        announce_compiling()  # first: Numba loads more slowly from deep inside other imports
        from gasfm_cli.formats.atomic import check_file_destination
        from gasfm_cli.formats.output_folder import RESULT_FILES, files_of
        from gasfm_cli.geometry.compiled import import_numba
        from gasfm_cli.reconstruction.pipeline import run_job

        import_numba()
        gc.freeze()  # the imports' objects, which a collection would take a tenth of a second to walk
        if report:
            check_file_destination(
                report, [*files_of(source), *(out / name for name in RESULT_FILES), weights or source]
            )
        result = run_job(job, update)
    _summarize(result, out)
    if report:
        from gasfm_cli.evaluation.page import write_reconstruction_page

        write_reconstruction_page(report, f"Reconstruction of {source}", out, result)
