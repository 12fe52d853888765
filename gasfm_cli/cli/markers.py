"""`gasfm markers`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Literal

import typer

from gasfm_cli.cli.console import show
from gasfm_cli.cli.help import choices
from gasfm_cli.errors import InputError
from gasfm_cli.frontend.markers.spec import EXAMPLE, MarkerSpec

Paper = Literal["a4", "a3", "letter"]
PAPERS_MM = {"a4": (210.0, 297.0), "a3": (297.0, 420.0), "letter": (215.9, 279.4)}


def markers(
    out: Annotated[Path, typer.Option(metavar="FILE.pdf", help="The file to write.", show_default=False)],
    markers: Annotated[
        str,
        typer.Option(
            metavar="DICT:SIDE",
            help="OpenCV's dictionary, and the black square's side in metres. "
            "Choose a side that spans 50 pixels or more in the photos.",
        ),
    ] = EXAMPLE,
    paper: Annotated[
        Paper,
        typer.Option(
            metavar="NAME",
            help=choices(
                "The printer's paper.",
                {
                    "a4": "for most printers.",
                    "a3": "for more or larger markers.",
                    "letter": "for printers in North America.",
                },
            ),
        ),
    ] = "a4",
    pages: Annotated[
        int, typer.Option(metavar="N", min=1, help="For more markers. Never print a page twice: ids must be unique.")
    ] = 1,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a sheet of markers to print, which give a model its true scale."""
    from gasfm_cli.frontend.markers.sheet import make_sheet
    from gasfm_cli.io.base.atomic import check_file_destination, write_file

    spec = MarkerSpec.parse(markers)
    if out.suffix.lower() != ".pdf":
        raise InputError(f"{out}: the sheet is a PDF. Give --out a name that ends in .pdf.")
    check_file_destination(out, [])
    if out.exists() and not overwrite:
        raise InputError(f"{out}: already exists. Add --overwrite, or choose another --out.")
    sheet = make_sheet(spec, PAPERS_MM[paper], pages)
    write_file(out, sheet.pdf)
    which = f"Markers 0 to {sheet.ids[-1]}" if len(sheet.ids) > 1 else "Marker 0"
    show(f"{which} written to {out}", "bold green")
    show(f"Print it at 100%, and check that a black square is {1000 * spec.side_m:g} mm wide.")
    show(f"Then: gasfm reconstruct PHOTOS --markers {spec.dictionary}:{spec.side_m:g} --out model")
