"""The folder that holds a run's frames, features and matches until there is a model to keep them with."""

from __future__ import annotations

import hashlib
import json
import os
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from gasfm_cli.errors import InputError
from gasfm_cli.io.base.atomic import cannot_write, write_file

FOLDER = "unfinished"
DATABASE, FRAMES = "database.db", "images"
RESULT = "result"  # what is put together for the output only, and is never reused
STATE, LOCK = "gasfm-state.json", "gasfm-state.lock"
STATE_FORMAT = "gasfm-unfinished"
STATE_VERSION = 1  # raise it whenever the same input would give other frames, features or matches


@dataclass(frozen=True)
class Workspace:
    folder: Path

    @classmethod
    def inside(cls, out: Path) -> Workspace:
        return cls(out / FOLDER)

    @property
    def database(self) -> Path:
        return self.folder / DATABASE

    @property
    def frames(self) -> Path:
        return self.folder / FRAMES

    def fresh_result(self, name: str) -> Path:
        """A free path for the output's file or folder `name`."""
        folder = self.folder / RESULT
        folder.mkdir(exist_ok=True)
        _remove_all(folder, name)
        return folder / name

    def _sources(self) -> dict[str, str]:
        with suppress(OSError, ValueError, KeyError, TypeError):
            state = json.loads((self.folder / STATE).read_bytes())
            if (state["format"], state["version"]) == (STATE_FORMAT, STATE_VERSION):
                return dict(state["sources"])
        return {}

    def holds(self, name: str, source: str) -> bool:
        """Whether the file or folder `name` was made from `source`, a text that `resume.py` makes."""
        return self._sources().get(name) == _digest(source) and (self.folder / name).exists()

    def record(self, name: str, source: str) -> None:
        sources = self._sources() | {name: _digest(source)}
        write_file(
            self.folder / STATE, json.dumps({"format": STATE_FORMAT, "version": STATE_VERSION, "sources": sources})
        )

    def discard(self, name: str) -> None:
        self.record(name, "None")  # no source is spelled so
        _remove_all(self.folder, name)


def _remove_all(folder: Path, name: str) -> None:
    for path in folder.glob(f"{name}*"):  # with SQLite's logs
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def _digest(source: str) -> str:
    return hashlib.sha256(source.encode()).hexdigest()


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """SQLite's lock works on every system, and ends with the process however that ends."""
    with closing(sqlite3.connect(folder / LOCK, timeout=0, isolation_level=None)) as lock:
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            raise InputError(f"{folder}: another run is using it. Wait for that, or choose another --out.") from error
        yield


@contextmanager
def open_workspace(out: Path) -> Iterator[Workspace]:
    """It is removed if the block succeeds, and also if the block fails before there is anything to keep."""
    workspace = Workspace.inside(out)
    folder = workspace.folder
    made = [place for place in (out, *out.parents) if not place.exists()]
    should_remove = False
    try:
        if os.path.lexists(folder) and not (folder / LOCK).exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(
                f"{out}: holds {FOLDER}, which gasfm did not write and will not replace. Choose another --out."
            )
        folder.mkdir(parents=True, exist_ok=True)
        with _locked(folder):
            try:
                yield workspace
                should_remove = True
            finally:
                should_remove = should_remove or not workspace.database.exists()
    except OSError as error:
        raise cannot_write(out, error) from error
    finally:
        if should_remove:
            with suppress(OSError):
                workspace.discard(DATABASE)
                workspace.discard(FRAMES)
                shutil.rmtree(folder)
                for place in made:
                    place.rmdir()
