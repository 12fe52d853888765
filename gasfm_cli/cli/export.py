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
    out: Annotated[
        Path,
        typer.Option(
            metavar="DIR",
            help="The folder to write, which the trainer then reads.",
            show_default=False,
            rich_help_panel=OUTPUT,
        ),
    ],
    images: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="The folder of the photos. For a model from a video, that is MODEL/images. "
            "Not needed for tum or geojson.",
            show_default=False,
            rich_help_panel=INPUT,
        ),
    ] = None,
    format: Annotated[
        Format,
        typer.Option(
            metavar="NAME",
            help=choices(
                "The layout of the folder.",
                {
                    "splat": "for Gaussian splatting trainers, which read sparse/0.",
                    "nerfstudio": "for nerfstudio, which reads transforms.json.",
                    "tum": "for the camera's path alone, with the frames' times, as evo and SLAM benchmarks read it.",
                    "geojson": "for the cameras and control points on a map, from a georeferenced model.",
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
    masks: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Also write these masks, undistorted, into masks/. Those that --images holds are written in any case.",
            rich_help_panel=INPUT,
        ),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write undistorted, upright images and pinhole cameras for a splatting or NeRF trainer, or a trajectory."""
    with progress() as update:
        from gasfm_cli.export.formats import export_as

        result = export_as(
            format, model, images, out, overwrite=overwrite, downscales=downscales, masks=masks, on_progress=update
        )
    for note in result.notes:
        show(f"Note: {note}", "dim")
    for warning in result.warnings:
        show(f"Warning: {warning}", "yellow")
    content = "poses" if format in ("tum", "geojson") else f"images and {result.num_points:,} points"
    show(f"{result.num_images:,} {content}. Written to {out}", "bold green")
