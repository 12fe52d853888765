"""`gasfm generate`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Literal

import typer

from gasfm_cli.cli.arguments import Seed
from gasfm_cli.cli.console import progress, show
from gasfm_cli.cli.help import choices
from gasfm_cli.errors import InputError

Kind = Literal[
    "orbit",
    "facade",
    "courtyard",
    "forward",
    "drone",
    "collection",
    "tabletop",
    "video",
    "monument",
    "closeup",
    "square",
]
KIND_HELP = choices(
    "The kind of capture to imitate.",
    {
        "orbit": "a walk round an object.",
        "facade": "a walk along a wall.",
        "courtyard": "a loop inside a yard or room.",
        "forward": "a drive down a street.",
        "drone": "a flight in rows.",
        "collection": "tourists' photos of a landmark.",
        "tabletop": "a flat thing, seen from above.",
        "video": "a hand-held video.",
        "monument": "a tall, thin object.",
        "closeup": "a large object from close by.",
        "square": "houses round a square.",
    },
)


def generate(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the scenes.", show_default=False)],
    scenes: Annotated[int, typer.Option(min=1, max=1_000_000, metavar="N", help="The number of scenes.")] = 20,
    seed: Seed = 0,
    kind: Annotated[Kind | None, typer.Option(metavar="NAME", help=KIND_HELP, show_default="a mix of all")] = None,
    views: Annotated[
        int | None, typer.Option(min=2, metavar="N", help="The number of views in each scene.", show_default="10 to 24")
    ] = None,
    obs_per_view: Annotated[
        int, typer.Option(min=10, metavar="N", help="The mean number of observations in a view.")
    ] = 300,
    noise: Annotated[
        float | None,
        typer.Option(
            min=0,
            max=100,
            metavar="PX",
            help="The standard deviation of the noise in x and y, in pixels.",
            show_default="0.15 to 1",
        ),
    ] = None,
    outliers: Annotated[
        float | None,
        typer.Option(
            min=0, max=1, metavar="SHARE", help="The share of observations that are outliers.", show_default="0 to 0.03"
        ),
    ] = None,
    raw: Annotated[
        bool,
        typer.Option(
            "--raw", help="Add the flaws of real matches: inexact intrinsics, short tracks and false matches."
        ),
    ] = False,
    colmap: Annotated[bool, typer.Option("--colmap", help="Write the tracks as a COLMAP model, not as .npz.")] = False,
) -> None:
    """Generate synthetic point tracks with their true poses, for train and evaluate."""
    if noise != noise or outliers != outliers:
        raise InputError("--noise and --outliers must be numbers.")
    if raw and colmap:
        raise InputError(
            "A COLMAP model cannot mark its intrinsics as guesses, which --raw needs. Drop --raw or --colmap."
        )
    from gasfm_cli.training.export import generate_folder
    from gasfm_cli.training.generator import SceneOptions

    with progress(eta=True) as update:
        options = SceneOptions(kind, views, obs_per_view, noise, outliers)
        generate_folder(out, scenes, seed, options, colmap, lambda done: update("generating", done, scenes), raw)
    show(f"{scenes} generated {'scene' if scenes == 1 else 'scenes'} written to {out}", "bold green")
