"""`gasfm reconstruct`."""

from __future__ import annotations

import gc
from pathlib import Path
from typing import Annotated

import typer

from gasfm_cli.cli.arguments import (
    CAMERAS,
    INPUT,
    METHOD,
    OUTPUT,
    CameraOption,
    CameraPerImage,
    Device,
    Encoding,
    FineTune,
    Overwrite,
    Projective,
    ReportOption,
    Seed,
    StrategyOption,
    Weights,
)
from gasfm_cli.cli.console import announce_compiling, progress
from gasfm_cli.cli.summary import summarize
from gasfm_cli.errors import InputError, ReconstructionError
from gasfm_cli.frontend.images.files import is_photo
from gasfm_cli.frontend.settings import PhotoOptions, Quality
from gasfm_cli.sfm.options import IntrinsicsMode, Job, Options, PrincipalPoint, Reading

PHOTOS = "Photos and video"  # a panel of --help


def reconstruct(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="INPUT",
            show_default=False,
            help="A folder of photos, a video, or tracks: COLMAP model or database, .npz, .mat, table, BAL or Bundler.",
        ),
    ],
    out: Annotated[Path, typer.Option(help="The folder for the model.", show_default=False, rich_help_panel=OUTPUT)],
    overwrite: Overwrite = False,
    text: Annotated[
        bool, typer.Option("--text", help="Write a text model, not a binary one.", rich_help_panel=OUTPUT)
    ] = False,
    report: ReportOption = None,
    strict: Annotated[
        bool,
        typer.Option(
            "--strict", help="Exit with 1 if the model is doubtful. It is still written.", rich_help_panel=OUTPUT
        ),
    ] = False,
    images: Annotated[
        Path | None, typer.Option(help="The folder of the photos, to colour the points.", rich_help_panel=INPUT)
    ] = None,
    encoding: Encoding = None,
    no_gps: Annotated[
        bool, typer.Option("--no-gps", help="Neither use nor write any location.", rich_help_panel=INPUT)
    ] = False,
    quality: Annotated[
        Quality, typer.Option(help="Trades time for features, pairs and frames.", rich_help_panel=PHOTOS)
    ] = "medium",
    masks: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Ignore what is black in DIR/a.jpg.png, for each photo a.jpg.", rich_help_panel=PHOTOS
        ),
    ] = None,
    cluster: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Find features and matches on this Dask cluster.", rich_help_panel=PHOTOS),
    ] = None,
    camera: CameraOption = None,
    camera_per_image: CameraPerImage = False,
    rig: Annotated[
        Path | None, typer.Option(metavar="FILE.json", help="COLMAP's rig configuration.", rich_help_panel=CAMERAS)
    ] = None,
    refine_intrinsics: Annotated[
        bool, typer.Option("--refine-intrinsics", help="Refine known intrinsics too.", rich_help_panel=CAMERAS)
    ] = False,
    fixed_intrinsics: Annotated[
        bool,
        typer.Option("--fixed-intrinsics", help="Change no intrinsics, not even guesses.", rich_help_panel=CAMERAS),
    ] = False,
    principal_point: Annotated[
        PrincipalPoint,
        typer.Option(
            help="Of estimated cameras; auto frees it as far as the tracks determine it.", rich_help_panel=CAMERAS
        ),
    ] = "auto",
    max_error: Annotated[
        float, typer.Option(metavar="PX", help="The largest reprojection error of an inlier.", rich_help_panel=METHOD)
    ] = 4.0,
    seed: Seed = 0,
    strategy: StrategyOption = "windows",
    weights: Weights = None,
    device: Device = "auto",
    projective: Projective = False,
    fine_tune: FineTune = None,
) -> None:
    """Find the cameras and points of a scene, and write a COLMAP model."""
    if refine_intrinsics and fixed_intrinsics:
        raise InputError("--refine-intrinsics and --fixed-intrinsics exclude each other. Give one.")
    intrinsics: IntrinsicsMode = "refine" if refine_intrinsics else "fixed" if fixed_intrinsics else "auto"
    options = Options(
        weights=weights,
        strategy=strategy,
        device=device,
        seed=seed,
        intrinsics=intrinsics,
        principal_point=principal_point,
        projective=projective,
        fine_tune=fine_tune,
        max_error_px=max_error,
        gps=not no_gps,
    )
    reading = Reading(camera, camera_per_image, encoding, rig)
    job = Job(source, out, options, reading, images, text, overwrite, PhotoOptions(quality, masks, cluster))
    with progress() as update:
        announce_compiling()  # first: Numba loads more slowly from deep inside other imports
        from gasfm_cli.io.base.atomic import check_file_destination
        from gasfm_cli.io.output.folder import RESULT_FILES, files_of
        from gasfm_cli.jobs.reconstruct import run_job
        from gasfm_cli.runtime.compiled import import_numba

        import_numba()
        gc.freeze()  # the imports' objects, which a collection would take a tenth of a second to walk
        if report:
            results = [out / name for name in (*RESULT_FILES, "database.db")]
            photo = [report] if is_photo(report) else []
            check_file_destination(report, [*files_of(source), *results, *photo, weights or source])
        result = run_job(job, update)
    summarize(result, out)
    if report:
        from gasfm_cli.evaluation.page import write_reconstruction_page

        write_reconstruction_page(report, f"Reconstruction of {source}", out, result)
    if strict and result.status == "doubtful":
        raise ReconstructionError(f"{out}: the model is written, but doubtful, which --strict counts as a failure.")
