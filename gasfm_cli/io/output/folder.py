"""Put a result into a folder so that the folder holds, at every moment, the old result or the new one.

`report.json` lists the files of a result. Only those, and gasfm's own logs, are ever replaced or deleted.
"""

from __future__ import annotations

import ctypes
import json
import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gasfm_cli.errors import InputError
from gasfm_cli.io.base.atomic import cannot_write, check_writable, flush_to_disk
from gasfm_cli.io.dataset import SCENE_SUFFIXES
from gasfm_cli.io.detect import MODEL_FILES
from gasfm_cli.io.output.log_files import own_logs

REPORT, REPORT_FORMAT = "report.json", "gasfm-report"
EXPORT_FORMAT = "gasfm-export"
RESULT_FILES = (*MODEL_FILES, "points.ply", "projective.npz", REPORT)
# Some results have these too. Users keep files of the same names beside a model, so only listed ones are a result's.
OPTIONAL_FILES = re.compile(r"database\.db(-wal|-shm)?|transforms\.json|sparse_pc\.ply|(images|sparse/0)/[^/\\]+")
MAX_LINKED_FILES = 250_000


def _result_files(folder: Path) -> set[Path]:
    """What is in the places where a result goes, relative to `folder`."""
    places = [folder, *(place for place in folder.glob("components/*") if place.name.isdigit())]
    usual = {(place / name).relative_to(folder) for place in places for name in RESULT_FILES}
    optional = {
        file
        for file in _listed_files(folder)
        if OPTIONAL_FILES.fullmatch(file.as_posix())
        and not os.path.isdir(folder / file)
        and not any((folder / parent).is_symlink() for parent in file.parents[:-1])
    }
    return {file for file in usual | optional | own_logs(folder) if os.path.lexists(folder / file)}


def _files_at(folder: Path, places: Iterable[str]) -> set[Path]:
    """The visible files that are at or below `places`, relative to `folder`."""
    found = [path for place in places for path in (folder / place, *(folder / place).rglob("[!.]*"))]
    return {path.relative_to(folder) for path in found if path.is_symlink() or path.is_file()}


def _listed_files(folder: Path) -> set[Path]:
    with suppress(OSError, ValueError, KeyError, TypeError):
        report = json.loads((folder / REPORT).read_bytes())
        if report["format"] in (REPORT_FORMAT, EXPORT_FORMAT):
            # SQLite would apply an old database's log to a new database.
            logs = ["database.db-wal", "database.db-shm"] if "database.db" in report["files"] else []
            return {Path(REPORT), *map(Path, [*report["files"], *logs])}
    return set()


def files_of(path: Path) -> list[Path]:
    """An input file, or the files of the scenes and models in an input folder: what no output may replace."""
    found = (file for pattern in ("*", "*/*", "*/*/*") for file in path.glob(pattern))
    return [path, *(file for file in found if file.name in RESULT_FILES or file.suffix in SCENE_SUFFIXES)]


def files_in(folder: Path) -> list[str]:
    """For the list in the report."""
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def check_destination(out: Path, overwrite: bool, inputs: Iterable[Path] = (), places: Iterable[str] = ()) -> None:
    """Refuse, before any work is done, a folder that cannot or must not take a result.

    `places` are the files and folders that the result will have besides the usual ones.
    """
    check_writable(out, out)
    try:
        present = _result_files(out) | _files_at(out, places)
    except OSError as error:
        raise cannot_write(out, error) from error
    if {path.resolve() for path in inputs} & {
        (out / own).resolve() for file in present for own in (file, *file.parents[:-1])
    }:
        raise InputError(f"{out}: holds the input, which gasfm never changes. Choose another --out.")
    present -= own_logs(out)  # a log alone is no result
    if foreign := present - _listed_files(out):
        raise InputError(
            f"{out}: holds {min(foreign)}, which gasfm did not write and will not replace. Choose another --out."
        )
    if present and not overwrite:
        raise InputError(f"{out}: already holds a result. Add --overwrite, or choose another --out.")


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
        for count, path in enumerate(out.rglob("*")):
            relative = path.relative_to(out)
            if count > MAX_LINKED_FILES:
                return False
            if path.is_dir() and not path.is_symlink():
                (stage / relative).mkdir(exist_ok=True)
            elif relative not in ours:
                os.link(path, stage / relative, follow_symlinks=False)
    except OSError:
        return False
    return True


def _replace_files(source: Path, folder: Path, new: set[Path], keep_source: bool) -> None:
    for file in sorted(_result_files(folder), key=lambda file: file.name == REPORT):  # the list of files goes last
        (folder / file).unlink()
        with suppress(OSError):
            for parent in file.parents[:-1]:
                (folder / parent).rmdir()
    for file in sorted(new, key=lambda file: file.name != REPORT):  # and comes first
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        (os.link if keep_source else os.rename)(source / file, folder / file)


def _commit(stage: Path, out: Path) -> None:
    new = _result_files(stage)
    for file in new:
        flush_to_disk(stage / file)
    if not out.exists():
        stage.rename(out)
    elif (
        stage.parent != out
        and _can_link(stage)
        and _link_others(out, stage, _result_files(out))
        and _exchange(stage, out)
    ):
        # The new result now stands in, while the user's real folder is brought up to date out of sight.
        try:
            _replace_files(out, stage, new, keep_source=True)
        finally:
            if _result_files(stage) == new:
                _exchange(stage, out)
    else:
        _replace_files(stage, out, new, keep_source=False)


def _can_link(stage: Path) -> bool:
    try:
        os.link(stage / REPORT, stage / ".link")
    except OSError:
        return False
    (stage / ".link").unlink()
    return True


@contextmanager
def staged(out: Path, overwrite: bool, places: Iterable[str] = ()) -> Iterator[Path]:
    """Yields an empty folder, whose files become the result in `out` if the block succeeds."""
    out = out.resolve()
    beside = not out.exists() or (os.access(out.parent, os.W_OK) and not os.path.ismount(out))
    stage = (out.parent if beside else out) / f".{out.name[:64]}.{secrets.token_hex(4)}.tmp"
    try:
        stage.mkdir(parents=True)
        yield stage
        check_destination(out, overwrite, places=places)
        _commit(stage, out)
    except OSError as error:
        raise cannot_write(out, error) from error
    finally:
        shutil.rmtree(stage, ignore_errors=True)
