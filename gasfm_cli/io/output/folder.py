"""Put a result into a folder so that the folder holds, at every moment, the old result or the new one.

`destination.py` decides which files may go. Where the system cannot swap two folders, the files are replaced one by
one, in an order that lets the next run clear up after a kill.
"""

from __future__ import annotations

import ctypes
import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gasfm_cli.io.base.atomic import cannot_write, flush_to_disk
from gasfm_cli.io.output.destination import REPORT, Destination, entries_below

MAX_LINKED_FILES = 250_000
MAX_LINKED_DEPTH = 100  # shutil.rmtree recurses


def files_in(folder: Path) -> list[str]:
    """For the list in the report."""
    return sorted(path.relative_to(folder).as_posix() for path in entries_below(folder) if path.is_file())


def _exchange(a: Path, b: Path) -> bool:
    """Swap two folders in one step, where the system can."""
    first, second, swap, working_folder = os.fsencode(a), os.fsencode(b), 2, -100
    with suppress(AttributeError, OSError, TypeError):
        system = ctypes.CDLL(None)
        if sys.platform == "darwin":
            return bool(system.renamex_np(first, second, swap) == 0)
        return bool(system.renameat2(working_folder, first, working_folder, second, swap) == 0)
    return False


def _link_others(out: Path, stage: Path, ours: set[Path]) -> bool:
    """Make the user's own files in `out` show in `stage` too."""
    try:
        for count, path in enumerate(entries_below(out)):
            relative = path.relative_to(out)
            if count > MAX_LINKED_FILES or len(relative.parts) > MAX_LINKED_DEPTH:
                return False
            if path.is_dir() and not path.is_symlink():
                (stage / relative).mkdir(exist_ok=True)
            elif relative not in ours:
                os.link(path, stage / relative, follow_symlinks=False)
    except OSError:
        return False
    return True


def _replace_files(source: Path, folder: Path, old: set[Path], new: set[Path], keep_source: bool) -> None:
    for file in sorted(old, key=lambda file: file.name == REPORT):  # the list of files goes last
        (folder / file).unlink()
        with suppress(OSError):
            for parent in file.parents[:-1]:
                (folder / parent).rmdir()
    for file in sorted(new, key=lambda file: file.name != REPORT):  # and comes first
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        (os.link if keep_source else os.rename)(source / file, folder / file)


def _commit(stage: Path, out: Path, old: set[Path], new: set[Path]) -> None:
    for file in new:
        flush_to_disk(stage / file)
    if not out.exists():
        stage.rename(out)
    elif stage.parent != out and _can_link(stage) and _link_others(out, stage, old) and _exchange(stage, out):
        # The new result now stands in, while the user's real folder is brought up to date out of sight.
        _replace_files(out, stage, old, new, keep_source=True)
        _exchange(stage, out)
    else:
        _replace_files(stage, out, old, new, keep_source=False)


def _can_link(stage: Path) -> bool:
    try:
        os.link(stage / REPORT, stage / ".link")
    except OSError:
        return False
    (stage / ".link").unlink()
    return True


@contextmanager
def staged(destination: Destination) -> Iterator[Path]:
    """Yields an empty folder, whose files become the result in the destination if the block succeeds."""
    out = Path(os.path.realpath(destination.out))
    beside = not out.exists() or (os.access(out.parent, os.W_OK) and not os.path.ismount(out))
    stage = (out.parent if beside else out) / f".{out.name[:64]}.{secrets.token_hex(4)}.tmp"
    try:
        stage.mkdir(parents=True)
        yield stage
        new = set(map(Path, files_in(stage)))
        destination.check_new_files(new)
        _commit(stage, out, old=destination.replaced_files(), new=new)
    except OSError as error:
        raise cannot_write(out, error) from error
    finally:
        shutil.rmtree(stage, ignore_errors=True)
