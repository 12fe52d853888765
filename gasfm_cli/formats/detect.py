"""Tell an input's format from its content, and read it."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from gasfm_cli.errors import GasfmError, InputError
from gasfm_cli.formats.bundler import is_bal, is_bundler, read_bal, read_bundler
from gasfm_cli.formats.cameras import with_camera_option, with_camera_per_image
from gasfm_cli.formats.colmap_database import read_database
from gasfm_cli.formats.colmap_model import find_model, read_model, read_model_reference
from gasfm_cli.formats.mat import read_mat, read_mat_reference
from gasfm_cli.formats.matlab import HDF5_MAGIC
from gasfm_cli.formats.npz import read_npz, read_npz_reference
from gasfm_cli.formats.table import read_table
from gasfm_cli.formats.text import read_text
from gasfm_cli.scene import Reference, Tracks

NPZ, MAT, MODEL, DATABASE, TEXT = "NumPy archive", "MATLAB file", "COLMAP model", "COLMAP database", "text file"
MODEL_FILES = tuple(
    f"{stem}.{suffix}" for stem in ("cameras", "images", "points3D", "rigs", "frames") for suffix in ("bin", "txt")
)
_SUPPORTED = "Give a .npz, .mat, COLMAP model or database, track table, BAL or Bundler file."


@dataclass(frozen=True)
class Source:
    path: Path  # the file that holds the tracks
    kind: str


def _in_folder(folder: Path) -> Source:
    """A track file first: a model beside it is its reference."""
    for name in ("tracks.npz", "tracks.mat", "tracks.csv", "tracks.tsv"):
        if (folder / name).is_file():
            return locate(folder / name)
    if images := find_model(folder):
        return Source(images, MODEL)
    files = [
        path for suffix in ("db", "npz", "mat", "csv", "tsv", "out", "bz2") for path in folder.glob(f"[!.]*.{suffix}")
    ]
    if (folder / "database.db") in files or len(files) == 1:
        return locate(files[0] if len(files) == 1 else folder / "database.db")
    raise InputError(
        f"{folder}: holds no COLMAP model, and {'several track files' if files else 'no track file'}. {_SUPPORTED}"
    )


def locate(path: Path) -> Source:
    with reading(path, "file"):
        if path.is_dir():
            return _in_folder(path)
        if not path.is_file():
            raise InputError(
                f"{path}: {'is not a regular file' if path.exists() else 'no such file or folder'}. Check the path."
            )
        if path.name in MODEL_FILES and path.with_stem("images").is_file():
            return Source(path.with_stem("images"), MODEL)
        with path.open("rb") as file:
            head = file.read(520)
    if not head:
        raise InputError(f"{path}: the file is empty. {_SUPPORTED}")
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        return Source(path, NPZ)
    if head.startswith(b"SQLite format 3\0"):
        return Source(path, DATABASE)
    if head.startswith((b"MATLAB ", HDF5_MAGIC)) or head[512:] == HDF5_MAGIC:
        return Source(path, MAT)
    if path.suffix.lower() in (".npz", ".npy", ".mat", ".db", ".bin"):
        raise InputError(f"{path}: its content is not that of a {path.suffix} file of tracks. {_SUPPORTED}")
    return Source(path, TEXT)


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """zipfile, SciPy, HDF5 and SQLite each have many ways to say that a file is damaged."""
    try:
        yield
    except GasfmError:
        raise
    except PermissionError as error:
        raise InputError(f"{error.filename or path}: no permission to read it. Change its access rights.") from error
    except MemoryError as error:
        raise InputError(f"{path}: does not fit in memory. Check the file, or split the scene.") from error
    except Exception as error:
        detail = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(f"{path}: this {kind} is damaged or cut short ({detail}). Get an intact copy.") from error


def _read(source: Source, encoding: str | None) -> Tracks:
    if source.kind == MODEL:
        return read_model(source.path, encoding)
    if source.kind != TEXT:
        return {NPZ: read_npz, MAT: read_mat, DATABASE: read_database}[source.kind](source.path)
    text = read_text(source.path, encoding)
    if "\0" in text[:4096]:
        raise InputError(f"{source.path}: is not a format that gasfm reads. {_SUPPORTED}")
    return (read_bundler if is_bundler(text) else read_bal if is_bal(text) else read_table)(source.path, text)


def read_tracks(
    path: str | os.PathLike[str],
    *,
    camera: str | None = None,
    camera_per_image: bool = False,
    encoding: str | None = None,
) -> Tracks:
    """Read point tracks in any supported format. The keywords are the command line's options of the same names."""
    source = locate(Path(path))
    with reading(source.path, source.kind):
        tracks = _read(source, encoding)
    tracks = tracks if camera is None else with_camera_option(tracks, camera)
    return with_camera_per_image(tracks) if camera_per_image else tracks


def read_reference(path: Path) -> Reference:
    """The poses in a COLMAP model, an .npz with `Ps_gt` or an Olsson file."""
    images = find_model(path) if path.is_dir() else None
    source = Source(images, MODEL) if images else locate(path)
    if source.kind not in (MODEL, NPZ, MAT):
        raise InputError(
            f"{path}: a {source.kind} has no poses to compare. Give a COLMAP model, "
            "an .npz with Ps_gt or an Olsson .mat."
        )
    readers: dict[str, Callable[[Path], Reference]] = {
        MODEL: read_model_reference,
        NPZ: read_npz_reference,
        MAT: read_mat_reference,
    }
    with reading(source.path, source.kind):
        reference = readers[source.kind](source.path)
    if not reference.poses.registered.any():
        raise InputError(f"{path}: holds no poses. Give a model with registered images.")
    return reference
