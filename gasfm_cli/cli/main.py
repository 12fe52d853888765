"""The `gasfm` command. Nothing heavy is imported until a command runs."""

from __future__ import annotations

import gc
import io
import os
import sys
from typing import Annotated

import typer

from gasfm_cli.cli.console import printable
from gasfm_cli.cli.convert import convert
from gasfm_cli.cli.evaluate import evaluate
from gasfm_cli.cli.export import export
from gasfm_cli.cli.generate import generate
from gasfm_cli.cli.info import info
from gasfm_cli.cli.reconstruct import reconstruct
from gasfm_cli.cli.train import train
from gasfm_cli.errors import GasfmError
from gasfm_cli.version import __version__

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for command in (reconstruct, export, evaluate, train, generate, info, convert):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"gasfm {__version__}")
        raise typer.Exit


@app.callback()
def gasfm(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Structure-from-Motion from photos, video or point tracks, with a graph attention network."""


def run(arguments: list[str] | None = None) -> int:
    """The exit status of one command line."""
    try:
        app(arguments, prog_name="gasfm")
    except GasfmError as error:
        print(f"Error: {printable(str(error))}", file=sys.stderr)
        return error.exit_status
    except MemoryError:
        print("Error: out of memory. Use a smaller scene, batch or network.", file=sys.stderr)
        return 1
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else int(stop.code is not None)
    return 0


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin on the cores that ours need
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the terminal's encoding
    gc.set_threshold(200_000, 20, 20)  # imports make many objects and little garbage
    status = run()
    gc.freeze()  # so that the interpreter does not walk them all again as it ends
    sys.exit(status)
