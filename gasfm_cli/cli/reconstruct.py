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
from gasfm_cli.cli.console import announce_compiling, progress, show_log_line
from gasfm_cli.cli.help import choices
from gasfm_cli.cli.summary import summarize
from gasfm_cli.errors import InputError, ReconstructionError
from gasfm_cli.frontend.images.files import is_photo
from gasfm_cli.frontend.settings import PhotoOptions, Quality
from gasfm_cli.sfm.options import IntrinsicsMode, Job, Options, PrincipalPoint, Reading, SurveyFiles

PHOTOS = "Photos and video"  # a panel of --help


def reconstruct(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="INPUT",
            show_default=False,
            help="A folder of photos or clips, a video, a COLMAP database or model, or point tracks "
            "(.npz, .mat, CSV, OpenSfM, BAL or Bundler).",
        ),
    ],
    out: Annotated[
        Path,
        typer.Option(
            metavar="DIR",
            help="The folder for the model, its report and its log.",
            show_default=False,
            rich_help_panel=OUTPUT,
        ),
    ],
    overwrite: Overwrite = False,
    text: Annotated[
        bool, typer.Option("--text", help="Write the COLMAP model as .txt files, not .bin.", rich_help_panel=OUTPUT)
    ] = False,
    report: ReportOption = None,
    strict: Annotated[
        bool,
        typer.Option(
            "--strict",
            help="Exit with 1 if the status is doubtful, which means that there is evidence that the model is wrong. "
            "The model is still written.",
            rich_help_panel=OUTPUT,
        ),
    ] = False,
    verbose: Annotated[
        bool, typer.Option("--verbose", help="Show the log while the run goes on.", rich_help_panel=OUTPUT)
    ] = False,
    quiet: Annotated[bool, typer.Option("--quiet", help="Show only errors.", rich_help_panel=OUTPUT)] = False,
    images: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Colour the points from the photos in this folder. Only for a database, a model or tracks.",
            rich_help_panel=INPUT,
        ),
    ] = None,
    encoding: Encoding = None,
    no_gps: Annotated[
        bool,
        typer.Option(
            "--no-gps",
            help="Ignore the positions in EXIF, XMP, subtitles and --positions, and write none of them into the "
            "output. The coordinates of --control are still used and reported.",
            rich_help_panel=INPUT,
        ),
    ] = False,
    positions: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Where each image was taken, as in OpenDroneMap's geo.txt. Use it if EXIF has no or worse positions.",
            rich_help_panel=INPUT,
        ),
    ] = None,
    control: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Control points, as in OpenDroneMap's gcp_list.txt. Use it to measure in the model: "
            "two points give a scale, three a place, and more take out doming.",
            rich_help_panel=INPUT,
        ),
    ] = None,
    extend: Annotated[
        Path | None,
        typer.Option(
            metavar="MODEL",
            help="Add the photos of INPUT that this model, gasfm's or COLMAP's, lacks. Use it to keep the model's "
            "poses, frame and ids, so that work built on it stays valid. The result goes to --out.",
            rich_help_panel=INPUT,
        ),
    ] = None,
    quality: Annotated[
        Quality | None,
        typer.Option(
            metavar="NAME",
            help=choices(
                "Fix how many features, image pairs and video frames are used. Without it gasfm starts at medium, "
                "and tries harder for photos that it cannot place.",
                {
                    "low": "for a quick first look.",
                    "medium": "for most captures, when the time must be predictable.",
                    "high": "for the best accuracy.",
                },
            ),
            rich_help_panel=PHOTOS,
        ),
    ] = None,
    masks: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Find no features where a mask is black. As in COLMAP, the mask of a.jpg is DIR/a.jpg.png. "
            "For a video, give one numbered PNG per frame. A masks/ in the input is used without this.",
            rich_help_panel=PHOTOS,
        ),
    ] = None,
    markers: Annotated[
        str | None,
        typer.Option(
            metavar="DICT:SIDE",
            help="Printed ArUco or AprilTag squares, as 6X6_250:0.035 for a side of 0.035 m. Use them for a model in "
            "metres, and in plain or repeated scenes. `gasfm markers` writes a sheet.",
            rich_help_panel=PHOTOS,
        ),
    ] = None,
    all_frames: Annotated[
        bool,
        typer.Option(
            "--all-frames",
            help="Give every frame of a video a pose, not only its keyframes: for a camera path, or match moving.",
            rich_help_panel=PHOTOS,
        ),
    ] = False,
    cluster: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS",
            help="Extract and match features on the Dask cluster whose scheduler has this address.",
            rich_help_panel=PHOTOS,
        ),
    ] = None,
    camera: CameraOption = None,
    camera_per_image: CameraPerImage = False,
    rig: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.json",
            help="Which cameras form a rig, as for COLMAP's rig_configurator.",
            rich_help_panel=CAMERAS,
        ),
    ] = None,
    refine_intrinsics: Annotated[
        bool,
        typer.Option(
            "--refine-intrinsics",
            help="Also refine known intrinsics, which otherwise stay fixed.",
            rich_help_panel=CAMERAS,
        ),
    ] = False,
    fixed_intrinsics: Annotated[
        bool,
        typer.Option(
            "--fixed-intrinsics",
            help="Keep all intrinsics as they are, even those that are only a guess.",
            rich_help_panel=CAMERAS,
        ),
    ] = False,
    principal_point: Annotated[
        PrincipalPoint,
        typer.Option(
            metavar="NAME",
            help=choices(
                "Whether to refine it, in cameras whose intrinsics are estimated.",
                {
                    "auto": "to let the data decide.",
                    "fixed": "to keep it, as COLMAP does.",
                    "free": "for images cropped off centre.",
                },
            ),
            rich_help_panel=CAMERAS,
        ),
    ] = "auto",
    no_rolling_shutter: Annotated[
        bool,
        typer.Option(
            "--no-rolling-shutter",
            help="Assume a global shutter. Use it for poses that fit the uncorrected images, though less true.",
            rich_help_panel=CAMERAS,
        ),
    ] = False,
    max_error: Annotated[
        float | None,
        typer.Option(
            metavar="PX",
            help="The largest reprojection error of an inlier, in pixels. Raise it for imprecise tracks. "
            "By default it is 4, or more for very large photos.",
            rich_help_panel=METHOD,
        ),
    ] = None,
    seed: Seed = 0,
    strategy: StrategyOption = "windows",
    weights: Weights = None,
    device: Device = "auto",
    projective: Projective = False,
    fine_tune: FineTune = None,
) -> None:
    """Find the camera poses and 3D points of a scene, and write a COLMAP model.

    Exit status: 0 a model was written, 1 no trustworthy model was found, 2 bad input or usage, 3 a fault in gasfm.
    """
    if verbose and quiet:
        raise InputError("--verbose and --quiet exclude each other. Give one.")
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
        rolling_shutter=not no_rolling_shutter,
    )
    reading = Reading(camera, camera_per_image, encoding, rig)
    photos = PhotoOptions(quality, masks, cluster, all_frames, markers)
    survey = SurveyFiles(control, positions)
    job = Job(source, out, options, reading, images, text, overwrite, photos, survey=survey, extend=extend)
    with progress(quiet=quiet) as update:
        if not quiet:
            announce_compiling()
        from gasfm_cli.io.base.atomic import check_file_destination
        from gasfm_cli.io.output.destination import RESULT_FILES, files_of
        from gasfm_cli.io.output.log_files import LOG_NAMES
        from gasfm_cli.jobs.reconstruct import run_job
        from gasfm_cli.runtime.allocator import merge_freed_blocks_at_once

        merge_freed_blocks_at_once()
        gc.freeze()  # the imports' objects, which a collection would take a tenth of a second to walk
        if report:
            results = [out / name for name in (*RESULT_FILES, *LOG_NAMES, "database.db")]
            photo = [report] if is_photo(report) else []
            inputs = [*files_of(source), *(files_of(extend) if extend else ()), *filter(None, (control, positions))]
            check_file_destination(report, [*inputs, *results, *photo, weights or source])
        result = run_job(job, update, show_log_line if verbose else None)
    if not quiet:
        summarize(result, out)
    if report:
        from gasfm_cli.evaluation.page import write_reconstruction_page

        write_reconstruction_page(report, f"Reconstruction of {source}", out, result)
    if strict and result.status == "doubtful":
        raise ReconstructionError(f"{out}: the model is written, but doubtful, which --strict counts as a failure.")
