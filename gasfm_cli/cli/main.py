"""The `gasfm` command. Nothing heavy is imported until a command runs."""

from __future__ import annotations

import atexit
import gc
import io
import os
import sys
import traceback
from contextlib import suppress
from typing import Annotated

import typer

from gasfm_cli.cli.convert import convert
from gasfm_cli.cli.evaluate import evaluate
from gasfm_cli.cli.export import export
from gasfm_cli.cli.generate import generate
from gasfm_cli.cli.help import Command, Group
from gasfm_cli.cli.info import info
from gasfm_cli.cli.markers import markers
from gasfm_cli.cli.reconstruct import reconstruct
from gasfm_cli.cli.train import train
from gasfm_cli.errors import GasfmError
from gasfm_cli.runtime.failure_log import attached_log, write_temporary_log
from gasfm_cli.runtime.printable import printable
from gasfm_cli.version import __version__

EXIT_FAULT = 3
MAX_FAULT_CHARS = 200  # of an unforeseen error's message on the terminal; the log has it whole

app = typer.Typer(cls=Group, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for command in (reconstruct, export, evaluate, train, generate, info, convert, markers):
    app.command(cls=Command)(command)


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
    """Structure-from-Motion: from photos, video or point tracks to a COLMAP model.

    Start with: gasfm reconstruct PHOTOS --out model
    """


def _show_error(message: str, error: Exception) -> None:
    print(printable(f"Error: {message}"), file=sys.stderr)
    if path := attached_log(error):
        print(printable(f"The log of this run is {path}"), file=sys.stderr)


def _show_fault(error: Exception) -> None:
    """Two lines on the terminal, and the traceback in a file."""
    lines = [printable(line) for line in "".join(traceback.format_exception(error)).splitlines()]
    path = attached_log(error) or write_temporary_log("\n".join([f"gasfm {__version__}", *lines, ""]).encode())
    cause = f"{type(error).__name__}: {error}"[:MAX_FAULT_CHARS]
    print(printable(f"Error: gasfm failed by a fault of its own ({cause})."), file=sys.stderr)
    if path:
        print(printable(f"The traceback is in the log {path}. Please send that with a bug report."), file=sys.stderr)
    else:
        print("No log could be written, so here is the traceback.", *lines, sep="\n", file=sys.stderr)


def run(arguments: list[str] | None = None) -> int:
    """The exit status of one command line."""
    try:
        app(arguments, prog_name="gasfm")
    except GasfmError as error:
        _show_error(str(error), error)
        return error.exit_status
    except MemoryError as error:
        _show_error("out of memory. Use a smaller scene, batch or network.", error)
        return 1
    except Exception as error:
        _show_fault(error)
        return EXIT_FAULT
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else int(stop.code is not None)
    return 0


def _leave(status: int | None) -> None:
    """End the process without freeing every object and module, one by one. All files are closed by now."""
    if status is None:
        return
    with suppress(OSError, ValueError, AttributeError):  # Python then reports it in its own way
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin on the cores that ours need
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the terminal's encoding
    gc.set_threshold(200_000, 20, 20)  # imports make many objects and little garbage
    status: int | None = None
    atexit.register(lambda: _leave(status))  # the first to be registered is the last to run
    status = run()
    sys.exit(status)
