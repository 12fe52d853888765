"""Options that several commands share."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Literal

import typer

from gasfm_cli.sfm.options import Strategy

INPUT, OUTPUT, CAMERAS, METHOD = "Input", "Output", "Cameras", "Method"  # the panels of --help

Input = Annotated[
    Path,
    typer.Argument(
        metavar="INPUT",
        show_default=False,
        help="Tracks: .npz, .mat, COLMAP model or database, table, point tracker's arrays, OpenSfM, BAL or Bundler.",
    ),
]
CameraOption = Annotated[
    str | None,
    typer.Option(
        "--camera",
        help='Intrinsics for all images, as "PINHOLE fx,fy,cx,cy", or a COLMAP model name alone to estimate them.',
        rich_help_panel=CAMERAS,
    ),
]
CameraPerImage = Annotated[
    bool, typer.Option("--camera-per-image", help="Give each image a camera of its own.", rich_help_panel=CAMERAS)
]
Encoding = Annotated[
    str | None,
    typer.Option(help="The code page of a text input that is not Unicode, such as cp1252.", rich_help_panel=INPUT),
]
Weights = Annotated[
    Path | None,
    typer.Option(
        help="Our .safetensors, or a .pt checkpoint of the GASFM authors.",
        show_default="shipped",
        rich_help_panel=METHOD,
    ),
]
Device = Annotated[
    Literal["auto", "cpu", "cuda", "mps"],
    typer.Option(
        help="Where the network runs; auto tries CUDA, MPS, then the CPU, but keeps the shipped weights off MPS.",
        rich_help_panel=METHOD,
    ),
]
Seed = Annotated[int, typer.Option(min=0, max=2**31 - 1, help="One seed gives one result.", rich_help_panel=METHOD)]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result.", rich_help_panel=OUTPUT)]
Projective = Annotated[
    bool, typer.Option("--projective", help="Find 3 x 4 cameras with no calibration.", rich_help_panel=METHOD)
]
FineTune = Annotated[
    int | None,
    typer.Option(
        min=0,
        metavar="STEPS",
        help="First optimise a copy of the weights on the scene; the budget of single-scene.",
        rich_help_panel=METHOD,
    ),
]
StrategyOption = Annotated[
    Strategy,
    typer.Option(
        help="Small windows joined by geometry; the paper's recipe; or that from random weights, at either size.",
        rich_help_panel=METHOD,
    ),
]
ReportOption = Annotated[
    Path | None, typer.Option(metavar="FILE.html", help="Write a page that works offline.", rich_help_panel=OUTPUT)
]
