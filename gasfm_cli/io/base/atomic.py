"""Atomic writes: at every moment, a file holds either all of its old content or all of its new."""

from __future__ import annotations

import errno
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gasfm_cli.errors import InputError


def cannot_write(path: Path, error: OSError) -> InputError:
    if error.errno == errno.ELOOP:
        return InputError(f"{path}: leads into a loop of links. Remove the link, or choose another place.")
    return InputError(
        f"{path}: cannot be written ({error.strerror or error}). Free some space or choose another place."
    )


def _nearest_existing(folder: Path) -> Path:
    """Raises OSError, as for a loop of links."""
    real = Path(os.path.realpath(folder))
    for place in (real, *real.parents[:-1]):
        with suppress(FileNotFoundError, NotADirectoryError):
            place.stat()
            return place
    return Path(real.anchor)


def check_writable(path: Path, folder: Path) -> None:
    """Refuse `path` if `folder` can be neither written to nor made."""
    try:
        existing = _nearest_existing(folder)
    except OSError as error:
        raise cannot_write(path, error) from error
    if not existing.is_dir():
        raise InputError(f"{path}: cannot be written, since {existing} is a file. Choose another place.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"{path}: no permission to write in {existing}. Choose another place.")


def check_file_destination(path: Path, protected: Iterable[Path]) -> None:
    """Refuse, before any work is done, a file that cannot be written or is one of `protected`."""
    check_writable(path, path.parent)
    if os.path.exists(path) and not path.is_file():
        raise InputError(f"{path}: is not a regular file. Give the name of a file to write.")
    if os.path.realpath(path) in map(os.path.realpath, protected):
        raise InputError(f"{path}: is an input or part of a model, which gasfm never writes over. Choose another name.")


def flush_to_disk(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a temporary path, which takes the place of `path` if the block succeeds."""
    temporary = path.parent / f".{path.stem[:64]}.{secrets.token_hex(4)}.tmp{path.suffix}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        flush_to_disk(temporary)
        temporary.replace(path)
    except OSError as error:
        raise cannot_write(path, error) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_file(path: Path, content: str | bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content.encode() if isinstance(content, str) else content)
