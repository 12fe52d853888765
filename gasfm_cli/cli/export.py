"""`gasfm export`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from gasfm_cli.cli.arguments import INPUT, OUTPUT, Overwrite
from gasfm_cli.cli.console import progress, show
from gasfm_cli.cli.help import choices
from gasfm_cli.export.result import Format


def export(
    model: Annotated[Path, typer.Argument(metavar="MODEL", show_default=False, help="The folder of a COLMAP model.")],
    images: Annotated[
        Path,
        typer.Option(
            metavar="DIR",
            help="The folder of the photos. For a model from a video, that is MODEL/images.",
            show_default=False,
            rich_help_panel=INPUT,
        ),
    ],
    out: Annotated[
        Path,
        typer.Option(
            metavar="DIR",
            help="The folder to write, which the trainer then reads.",
            show_default=False,
            rich_help_panel=OUTPUT,
        ),
    ],
    format: Annotated[
        Format,
        typer.Option(
            metavar="NAME",
            help=choices(
                "The layout of the folder.",
                {
                    "splat": "for Gaussian splatting trainers, which read sparse/0.",
                    "nerfstudio": "for nerfstudio, which reads transforms.json.",
                },
            ),
            rich_help_panel=OUTPUT,
        ),
    ] = "splat",
    downscales: Annotated[
        int,
        typer.Option(
            metavar="N",
            help="Also write the images halved N times, into images_2, images_4 and so on. Use 3 for gsplat.",
            rich_help_panel=OUTPUT,
        ),
    ] = 0,
    overwrite: Overwrite = False,
) -> None:
    """Write undistorted, upright images and pinhole cameras for a splatting or NeRF trainer."""
    with progress() as update:
        from gasfm_cli.export.job import ExportJob, run_export

        result = run_export(ExportJob(model, images, out, format, overwrite, downscales), update)
    for note in result.notes:
        show(f"Note: {note}", "dim")
    for warning in result.warnings:
        show(f"Warning: {warning}", "yellow")
    show(f"{len(result.names):,} images and {result.num_points:,} points. Written to {out}", "bold green")
