"""The one place that decides what a run may write and remove in its output folder.

- A run removes only the files that an earlier `report.json` of the same format lists, and gasfm's own logs.
- It keeps an earlier database and earlier frames unless it writes them again.
- It follows no link inside the folder, so it changes nothing outside.
- It never removes an input, by whatever path or link that is reached.
"""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from gasfm_cli.errors import InputError
from gasfm_cli.io.base.atomic import cannot_write, check_writable
from gasfm_cli.io.dataset import SCENE_SUFFIXES
from gasfm_cli.io.detect import MODEL_FILES
from gasfm_cli.io.output.log_files import own_logs

REPORT = "report.json"
REPORT_FORMAT = "gasfm-report"
EXPORT_FORMAT = "gasfm-export"
RESULT_NAMES = {REPORT_FORMAT: "a reconstruction", EXPORT_FORMAT: "an export"}  # for messages
RESULT_FILES = (*MODEL_FILES, "points.ply", "projective.npz", REPORT)
# The places of a reconstruction that only some runs write, each with the names at the top of the folder that it takes.
# SQLite's logs go with the database, since it would apply an old log to a new database.
KEPT_UNLESS_WRITTEN = {"database.db": ("database.db", "database.db-wal", "database.db-shm"), "images": ("images",)}
MAX_LINKS_IN_A_ROW = 40  # as in Linux

Entry = tuple[int, int, int]  # a name in a folder: the device, the folder's inode, and the file's


@dataclass(frozen=True)
class Destination:
    """An output folder, and what a run means to put there. The methods' sets of files are relative to `out`."""

    out: Path
    overwrite: bool
    format: str = REPORT_FORMAT  # of the report that the run writes
    places: tuple[str, ...] = ()  # the files and folders that the run writes besides a model

    def check(self, inputs: Iterable[Path] = (), input_folders: Iterable[Path] = (), scratch: str = "") -> None:
        """Refuse, before any work is done, a folder that cannot or must not take the result.

        `inputs` are the files that the run reads. `scratch` is a folder in `out` that the run fills and removes.
        """
        check_writable(self.out, self.out)
        for folder in input_folders:
            if Path(os.path.realpath(self.out)).is_relative_to(os.path.realpath(folder)):
                raise InputError(
                    f"{self.out}: lies in {folder}, which gasfm never writes to. Choose an --out beside it."
                )
        try:
            replaced = self.replaced_files()
            in_the_way = self._in_the_way(map(Path, self.places)) | self._model_files()
            in_scratch = self._in_the_way([Path(scratch)]) if scratch else set()
            self._refuse_inputs(replaced | in_the_way | in_scratch, inputs)
        except OSError as error:
            raise cannot_write(self.out, error) from error
        self._refuse_other_format()
        self._refuse_foreign(in_the_way - replaced | in_scratch & {Path(scratch)})
        if replaced - own_logs(self.out) and not self.overwrite:  # a log alone is no result
            raise InputError(f"{self.out}: already holds a result. Add --overwrite, or choose another --out.")

    def check_new_files(self, files: set[Path]) -> None:
        """Check again just before `files` are put in place, since the folder may have changed during the run."""
        self.check()
        folders = {file for file in files if os.path.isdir(self.out / file)}
        self._refuse_foreign(folders | self._in_the_way(files) - self.replaced_files())

    def replaced_files(self) -> set[Path]:
        """What the run removes."""
        return self._earlier_files() - self.kept_files() | own_logs(self.out)

    def kept_files(self) -> set[Path]:
        """The files of the earlier result that stay, and that the new report should list."""
        if self.format != REPORT_FORMAT:
            return set()
        kept = {name for place, names in KEPT_UNLESS_WRITTEN.items() if place not in self.places for name in names}
        return {file for file in self._earlier_files() if file.parts[0] in kept}

    def _earlier_report(self) -> tuple[str | None, list[Path]]:
        """Its format, and the files that it lists."""
        with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
            if (self.out / REPORT).is_file():
                report = json.loads((self.out / REPORT).read_bytes())
                if report["format"] in RESULT_NAMES:
                    return report["format"], [Path(name) for name in report["files"]]
        return None, []

    def _earlier_files(self) -> set[Path]:
        earlier_format, listed = self._earlier_report()
        if earlier_format != self.format:
            return set()
        if Path("database.db") in listed:
            listed += map(Path, KEPT_UNLESS_WRITTEN["database.db"])
        return {file for file in (Path(REPORT), *listed) if self._is_file_inside(file)}

    def _is_file_inside(self, file: Path) -> bool:
        """A report is only text, and may name any path."""
        if file.anchor or ".." in file.parts or self._blocked_parent(file):
            return False
        return os.path.lexists(self.out / file) and not os.path.isdir(self.out / file)

    def _blocked_parent(self, file: Path) -> Path | None:
        """The link or file, if any, that stands where `file` needs a folder."""
        parents = reversed(file.parents[:-1])
        return next((parent for parent in parents if _is_file_or_link(self.out / parent)), None)

    def _in_the_way(self, places: Iterable[Path]) -> set[Path]:
        """The files and links at, above or below `places`. Hidden ones below them, such as thumbnails, do no harm."""
        found = set()
        for place in places:
            if parent := self._blocked_parent(place):
                found.add(parent)
            elif _is_file_or_link(self.out / place):
                found.add(place)
            elif os.path.isdir(self.out / place):
                below = (path for path in entries_below(self.out / place) if not path.name.startswith("."))
                found.update(path.relative_to(self.out) for path in below if _is_file_or_link(path))
        return found

    def _model_files(self) -> set[Path]:
        """Those of any model, text or binary: COLMAP would read a mixture of an old one and a new one."""
        components = (place.relative_to(self.out) for place in self.out.glob("components/*") if place.name.isdigit())
        return self._in_the_way(folder / name for folder in (Path(), *components) for name in RESULT_FILES)

    def _refuse_inputs(self, files: set[Path], inputs: Iterable[Path]) -> None:
        at_risk = {_entry(self.out / file) for file in files}
        if not at_risk:
            return
        for path in inputs:
            if any(at_risk.intersection(_entries_leading_to(file)) for file in _read_together(path)):
                raise InputError(
                    f"{self.out}: holds the input {path}, which gasfm never changes. Choose another --out."
                )

    def _refuse_other_format(self) -> None:
        earlier_format, _ = self._earlier_report()
        if earlier_format not in (None, self.format):
            raise InputError(
                f"{self.out}: holds {RESULT_NAMES[str(earlier_format)]}, which {RESULT_NAMES[self.format]} "
                "does not replace. Choose another --out."
            )

    def _refuse_foreign(self, files: set[Path]) -> None:
        if files:
            raise InputError(
                f"{self.out}: holds {min(files)}, which gasfm did not write and will not replace. Choose another --out."
            )


def _is_file_or_link(path: Path) -> bool:
    return os.path.islink(path) or (os.path.exists(path) and not os.path.isdir(path))


def _entry(path: Path) -> Entry:
    """It is the same for every spelling of a path. Hard links in other folders differ: each outlives the other."""
    status = path.lstat()
    return status.st_dev, path.parent.stat().st_ino, status.st_ino


def _entries_leading_to(path: Path) -> Iterator[Entry]:
    """That of `path`, those of the links that it leads through, and that of the file at their end."""
    with suppress(OSError):  # the file at the end, or a missing one
        for _ in range(MAX_LINKS_IN_A_ROW):
            yield _entry(path)
            path = path.parent / path.readlink()


def _read_together(path: Path) -> list[Path]:
    """One file of a COLMAP model stands for all of them."""
    return [path.with_name(name) for name in MODEL_FILES] if path.name in MODEL_FILES else [path]


def entries_below(folder: Path) -> Iterator[Path]:
    """Each folder comes before what it holds. Unlike `Path.rglob`, it takes any depth and hides no OSError."""
    waiting = [folder]
    while waiting:
        for path in waiting.pop().iterdir():
            yield path
            if not _is_file_or_link(path):
                waiting.append(path)


def files_of(path: Path) -> list[Path]:
    """An input file, or the files of the scenes and models in an input folder: what no output may replace."""
    found = (file for pattern in ("*", "*/*", "*/*/*") for file in path.glob(pattern))
    return [path, *(file for file in found if file.name in RESULT_FILES or file.suffix in SCENE_SUFFIXES)]
