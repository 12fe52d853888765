"""`gasfm generate`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Literal

import typer

from gasfm_cli.cli.arguments import Seed
from gasfm_cli.cli.console import progress, say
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


def generate(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the scenes.", show_default=False)],
    scenes: Annotated[int, typer.Option(min=1, max=1_000_000, help="How many.")] = 20,
    seed: Seed = 0,
    kind: Annotated[Kind | None, typer.Option(help="The way in which the cameras move.", show_default="all")] = None,
    views: Annotated[int | None, typer.Option(min=2, help="Views per scene.", show_default="10 to 24")] = None,
    obs_per_view: Annotated[int, typer.Option(min=10, help="Observations per view, on average.")] = 300,
    noise: Annotated[
        float | None, typer.Option(min=0, max=100, metavar="PX", help="Noise per axis.", show_default="0.15 to 1")
    ] = None,
    outliers: Annotated[
        float | None, typer.Option(min=0, max=1, help="The share of wrong observations.", show_default="0 to 0.03")
    ] = None,
    raw: Annotated[
        bool, typer.Option("--raw", help="Add what raw data has: guessed lenses, short tracks and false matches.")
    ] = False,
    colmap: Annotated[bool, typer.Option("--colmap", help="Write the tracks as a COLMAP model, not as .npz.")] = False,
) -> None:
    """Write generated scenes with their true poses."""
    if noise != noise or outliers != outliers:
        raise InputError("--noise and --outliers must be numbers.")
    if raw and colmap:
        raise InputError("A COLMAP model cannot say that its cameras are guesses. Drop --raw or --colmap.")
    from gasfm_cli.training.export import generate_folder
    from gasfm_cli.training.generator import SceneOptions

    with progress(eta=True) as update:
        options = SceneOptions(kind, views, obs_per_view, noise, outliers)
        generate_folder(out, scenes, seed, options, colmap, lambda done: update("generating", done, scenes), raw)
    say(f"{scenes} generated {'scene' if scenes == 1 else 'scenes'} written to {out}", "bold green")
