"""Options that several commands share."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Literal

import typer

from gasfm_cli.cli.help import choices
from gasfm_cli.sfm.options import Strategy

INPUT, OUTPUT, CAMERAS, METHOD = "Input", "Output", "Cameras", "Method"  # the panels of --help
MAX_SEED = 2**31 - 1
SEED_HELP = "The random seed. The same seed gives the same result."


def checked_seed(seed: int | None) -> int | None:
    """Typer's `min` and `max` would print the whole range in `--help`, and squeeze the text beside it."""
    if seed is not None and not 0 <= seed <= MAX_SEED:
        raise typer.BadParameter(f"must be from 0 to {MAX_SEED}.")
    return seed


Input = Annotated[
    Path,
    typer.Argument(
        metavar="INPUT",
        show_default=False,
        help="Point tracks: a COLMAP database or model, .npz, .mat, a CSV table, a point tracker's arrays, "
        "or a file of OpenSfM, BAL or Bundler.",
    ),
]
CameraOption = Annotated[
    str | None,
    typer.Option(
        "--camera",
        metavar="CAMERA",
        help='The camera of all images. Give known intrinsics as "PINHOLE fx,fy,cx,cy", in any COLMAP camera model. '
        "Give only the model, such as OPENCV_FISHEYE, to have them estimated.",
        rich_help_panel=CAMERAS,
    ),
]
CameraPerImage = Annotated[
    bool,
    typer.Option(
        "--camera-per-image",
        help="Give each image its own intrinsics. Use it for images from different cameras or zooms.",
        rich_help_panel=CAMERAS,
    ),
]
Encoding = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="The encoding of a text input that is not Unicode, such as cp1252.", rich_help_panel=INPUT
    ),
]
Weights = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="The weights of the network: a .safetensors file from gasfm train, or a .pt file of the GASFM authors.",
        show_default="the included ones",
        rich_help_panel=METHOD,
    ),
]
Device = Annotated[
    Literal["auto", "cpu", "cuda", "mps"],
    typer.Option(
        metavar="NAME",
        help=choices(
            "Where the network runs. All else runs on the CPU.",
            {
                "auto": "to let gasfm choose.",
                "cpu": "to leave the GPU free.",
                "cuda": "to insist on an NVIDIA GPU.",
                "mps": "to insist on an Apple GPU.",
            },
        ),
        rich_help_panel=METHOD,
    ),
]
Seed = Annotated[int, typer.Option(metavar="N", callback=checked_seed, help=SEED_HELP, rich_help_panel=METHOD)]
Overwrite = Annotated[
    bool,
    typer.Option("--overwrite", help="Replace an earlier result of gasfm. Other files stay.", rich_help_panel=OUTPUT),
]
Projective = Annotated[
    bool,
    typer.Option(
        "--projective",
        help="Find projective 3 x 4 camera matrices, with no intrinsics, in place of a COLMAP model.",
        rich_help_panel=METHOD,
    ),
]
FineTune = Annotated[
    int | None,
    typer.Option(
        min=0,
        metavar="STEPS",
        help="First train a copy of the network on this scene for so many steps. "
        "With a single-scene strategy, this is the whole number of steps.",
        rich_help_panel=METHOD,
    ),
]
StrategyOption = Annotated[
    Strategy,
    typer.Option(
        metavar="NAME",
        help=choices(
            "How the first poses are found.",
            {
                "windows": "for all normal use.",
                "paper": "to run the GASFM paper's method: a network poses the whole scene, then bundle adjustment.",
                "single-scene": "to train the paper's network from scratch on this scene, on a GPU.",
                "single-scene-compact": "to try that on a CPU.",
            },
        ),
        rich_help_panel=METHOD,
    ),
]
ReportOption = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE.html",
        help="Also write an HTML report with a 3D view and the errors. It works offline.",
        rich_help_panel=OUTPUT,
    ),
]
