"""Tell an input's format from its content, and read it."""

from __future__ import annotations

import os
import sqlite3
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from gasfm_cli.errors import GasfmError, InputError
from gasfm_cli.io.arrays.archive import NPY_MAGIC
from gasfm_cli.io.arrays.npz import read_npz, read_npz_reference
from gasfm_cli.io.arrays.tracker_arrays import read_tracker_npy
from gasfm_cli.io.base.cameras import with_camera_option, with_camera_per_image
from gasfm_cli.io.base.text import MAX_PREAMBLE, read_text
from gasfm_cli.io.base.units import in_pixels
from gasfm_cli.io.bundler.bundler import is_bundle, read_bundle, read_bundle_reference
from gasfm_cli.io.colmap.database import read_database
from gasfm_cli.io.colmap.model import find_model, read_model, read_model_reference
from gasfm_cli.io.colmap.rig_config import RIG_OR_PER_IMAGE, with_rig_config
from gasfm_cli.io.foreign import refuse_foreign
from gasfm_cli.io.matlab.mat import read_mat, read_mat_reference
from gasfm_cli.io.matlab.variables import HDF5_MAGIC
from gasfm_cli.io.tables.header import find_header, has_track_header
from gasfm_cli.io.tables.opensfm import BINARY_MARK, is_opensfm, read_opensfm, read_opensfm_binary
from gasfm_cli.io.tables.table import read_table
from gasfm_cli.io.trajectories.pose_files import (
    TRANSFORMS_FILE,
    is_trajectory,
    is_transforms,
    read_trajectory,
    read_transforms,
)
from gasfm_cli.scene import Reference, Tracks

NPZ, MAT, MODEL, DATABASE, TEXT = "NumPy archive", "MATLAB file", "COLMAP model", "COLMAP database", "text file"
NPY, BINARY_TRACKS = "NumPy array", "track file of OpenDroneMap"
TRACK_FILES = ("tracks.npz", "tracks.mat", "tracks.csv", "tracks.tsv", "tracks.npy")
MODEL_FILES = tuple(
    f"{stem}.{suffix}" for stem in ("cameras", "images", "points3D", "rigs", "frames") for suffix in ("bin", "txt")
)
_SUPPORTED = "Give a .npz, .mat, COLMAP model or database, track table, BAL or Bundler file."
_REFERENCES = "Give a COLMAP model, transforms.json, a TUM or KITTI trajectory, or a Bundler, BAL, .npz or .mat file."
_FOREIGN_PATTERNS = ("*.nvm", "*.h5", "sfm_data.*", "*.sfm", "*.mg", "reconstruction.json")
_SIGNS_OF_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError)


@dataclass(frozen=True)
class Source:
    path: Path  # the file that holds the tracks
    kind: str


def _in_folder(folder: Path) -> Source:
    """A track file first: a model beside it is its reference."""
    for name in TRACK_FILES:
        if (folder / name).is_file():
            return locate(folder / name)
    if images := find_model(folder):
        return Source(images, MODEL)
    files = [
        path for suffix in ("db", "npz", "mat", "csv", "tsv", "out", "bz2") for path in folder.glob(f"[!.]*.{suffix}")
    ]
    if (folder / "database.db") in files or len(files) == 1:
        return locate(files[0] if len(files) == 1 else folder / "database.db")
    for path in (path for pattern in _FOREIGN_PATTERNS for path in sorted(folder.glob(pattern)) if path.is_file()):
        locate(path)  # which names the format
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
            head = file.read(MAX_PREAMBLE)
        refuse_foreign(path, head)
    if not head:
        raise InputError(f"{path}: the file is empty. {_SUPPORTED}")
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        return Source(path, NPZ)
    if head.startswith(b"SQLite format 3\0"):
        return Source(path, DATABASE)
    if head.startswith((b"MATLAB ", HDF5_MAGIC)) or head[512:].startswith(HDF5_MAGIC):
        return Source(path, MAT)
    if head.startswith(NPY_MAGIC):
        return Source(path, NPY)
    if head.startswith(BINARY_MARK):
        return Source(path, BINARY_TRACKS)
    if path.suffix.lower() in (".npz", ".npy", ".mat", ".db", ".bin"):
        raise InputError(f"{path}: its content is not that of a {path.suffix} file of tracks. {_SUPPORTED}")
    return Source(path, TEXT)


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """zipfile, SciPy, HDF5 and SQLite each have many ways to fail. Only some of them prove that a file is damaged."""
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
        if isinstance(error, _SIGNS_OF_DAMAGE) or type(error) is sqlite3.DatabaseError:
            raise InputError(f"{path}: this {kind} is damaged or cut short ({detail}). Get an intact copy.") from error
        raise InputError(
            f"{path}: this {kind} cannot be read ({detail}). Check that it is whole, or save it again."
        ) from error


def _read_text_tracks(path: Path, camera: str | None, encoding: str | None) -> Tracks:
    text = read_text(path, encoding)
    if "\0" in text[:4096]:
        raise InputError(f"{path}: is not a format that gasfm reads. {_SUPPORTED}")
    if is_bundle(text):
        return read_bundle(path, text)
    if not has_track_header(text):
        if is_opensfm(text):
            return read_opensfm(path, text, camera)
        if is_transforms(text) or is_trajectory(text):
            raise InputError(f"{path}: looks like poses, with no tracks. Pass it to `gasfm evaluate --reference`.")
    return read_table(path, text, find_header(path, text))


def read_as_stored(path: Path, camera: str | None = None, encoding: str | None = None) -> Tracks:
    """The tracks and cameras in the file's own unit, which need not be the pixel."""
    source = locate(path)
    readers: dict[str, Callable[[Path], Tracks]] = {
        NPZ: read_npz,
        NPY: read_tracker_npy,
        MAT: read_mat,
        DATABASE: read_database,
        MODEL: lambda path: read_model(path, encoding),
        BINARY_TRACKS: lambda path: read_opensfm_binary(path, camera),
        TEXT: lambda path: _read_text_tracks(path, camera, encoding),
    }
    with reading(source.path, source.kind):
        tracks = readers[source.kind](source.path)
    return tracks if camera is None else with_camera_option(tracks, camera)


def read_tracks(
    path: str | os.PathLike[str],
    *,
    camera: str | None = None,
    camera_per_image: bool = False,
    encoding: str | None = None,
    rig: str | os.PathLike[str] | None = None,
) -> Tracks:
    """Read point tracks in any supported format. The keywords are the command line's options of the same names."""
    if rig is not None and camera_per_image:
        raise InputError(RIG_OR_PER_IMAGE)
    tracks = in_pixels(Path(path), read_as_stored(Path(path), camera, encoding))
    if rig is not None:
        return with_rig_config(tracks, Path(rig))
    return with_camera_per_image(tracks) if camera_per_image else tracks


def _read_text_reference(path: Path) -> Reference:
    text = read_text(path)
    if is_transforms(text):
        return read_transforms(path, text)
    if is_bundle(text):
        return read_bundle_reference(path, text)
    if is_trajectory(text) and not has_track_header(text):
        return read_trajectory(path, text)
    raise InputError(f"{path}: holds no poses in a form that gasfm reads. {_REFERENCES}")


def _locate_reference(path: Path) -> Source:
    """In a folder, a model comes before a track file."""
    with reading(path, "folder"):
        if path.is_dir() and (images := find_model(path)):
            return Source(images, MODEL)
        return locate(path / TRANSFORMS_FILE if (path / TRANSFORMS_FILE).is_file() else path)


def read_reference(path: Path) -> Reference:
    """The poses in a model, a file of poses, or an input that carries some. A trajectory's name no images."""
    source = _locate_reference(path)
    readers: dict[str, Callable[[Path], Reference]] = {
        MODEL: read_model_reference,
        NPZ: read_npz_reference,
        MAT: read_mat_reference,
        TEXT: _read_text_reference,
    }
    if source.kind not in readers:
        raise InputError(f"{path}: a {source.kind} has no poses to compare. {_REFERENCES}")
    with reading(source.path, source.kind):
        reference = readers[source.kind](source.path)
    if not reference.poses.registered.any():
        raise InputError(f"{path}: holds no poses. Give a model with registered images.")
    return reference
