"""Printing and progress bars. Text from users' files is never read as markup or as terminal codes."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, TextIO

from gasfm_cli.runtime.printable import printable

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table


def console(stderr: bool = False) -> Console:
    from rich.console import Console

    is_terminal = (sys.stderr if stderr else sys.stdout).isatty()
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False, width=None if is_terminal else 160)


def _is_plain(stream: TextIO) -> bool:
    """Whether Rich would surely write no colours and no bars, so that it need not be imported."""
    return not stream.isatty() and os.environ.keys().isdisjoint(("FORCE_COLOR", "TTY_COMPATIBLE"))


def show(text: str, style: str | None = None) -> None:
    if _is_plain(sys.stdout):
        print(printable(text), flush=True)
    else:
        console().print(printable(text), style=style, soft_wrap=True)


def show_log_line(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def announce_compiling() -> None:
    """Explain the wait of a first run."""
    from gasfm_cli.runtime.compiled import on_first_compile

    message = "Compiling the numerical code for this machine. This takes up to half a minute, and only the first time."
    on_first_compile(lambda: console(stderr=True).print(message, style="dim"))


def table(header: list[str], rows: list[list[str]], title: str | None = None) -> Table:
    from rich import box
    from rich.table import Table

    result = Table(title=title, box=box.SIMPLE_HEAD, show_header=any(header), title_justify="left", pad_edge=False)
    for number, name in enumerate(header):
        result.add_column(name, justify="right" if number and any(header) else "left", overflow="fold")
    for row in rows:
        result.add_row(*map(printable, row))
    return result


@contextmanager
def progress(eta: bool = False, quiet: bool = False) -> Iterator[Callable[[str, int, int], None]]:
    """Yields `update(label, done, total)`, where a total of 0 is unknown. Shown on a terminal only.

    With `eta` the bar is one task whose label may change. Otherwise each label is a stage with a clock of its own.
    """
    if quiet or _is_plain(sys.stderr) or not (screen := console(stderr=True)).is_terminal:
        yield lambda *_: None
        return
    from rich.progress import (
        BarColumn,
        Progress,
        SpinnerColumn,
        TaskProgressColumn,
        TextColumn,
        TimeElapsedColumn,
        TimeRemainingColumn,
    )

    columns = (
        SpinnerColumn(),
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        TimeRemainingColumn(),
    )
    with Progress(*columns, console=screen, transient=True) as bar:
        task = bar.add_task("starting", total=None)

        def update(label: str, done: int, total: int) -> None:
            bar.tasks[0].total = total or None
            if not eta and done == 0:
                bar.reset(task, description=printable(label))
            bar.update(task, description=printable(label), completed=done)

        yield update
