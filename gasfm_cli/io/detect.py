"""The table of input formats, and the functions that find an input's file, recognise its format and read it.

To add a format, write its reader in a module of this folder and add a row to `FORMATS`.
"""

from __future__ import annotations

import logging
import os
import sqlite3
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from gasfm_cli.errors import GasfmError, InputError
from gasfm_cli.io.arrays.archive import NPY_MAGIC
from gasfm_cli.io.arrays.npz import read_npz, read_npz_reference
from gasfm_cli.io.arrays.tracker_arrays import read_tracker_npy
from gasfm_cli.io.base.cameras import with_camera_option, with_camera_per_image
from gasfm_cli.io.base.text import MAX_PREAMBLE, read_text
from gasfm_cli.io.base.units import in_pixels
from gasfm_cli.io.bundler import is_bundle, read_bundle, read_bundle_reference
from gasfm_cli.io.colmap.database import read_database
from gasfm_cli.io.colmap.model import find_model, read_model, read_model_reference
from gasfm_cli.io.colmap.rig_config import RIG_OR_PER_IMAGE, with_rig_config
from gasfm_cli.io.foreign import FOREIGN_FILE_PATTERNS, refuse_foreign
from gasfm_cli.io.matlab.mat import read_mat, read_mat_reference
from gasfm_cli.io.matlab.variables import is_matlab
from gasfm_cli.io.tables.header import find_header, has_track_header, no_header
from gasfm_cli.io.tables.opensfm import BINARY_MARK, is_opensfm, read_opensfm, read_opensfm_binary
from gasfm_cli.io.tables.table import read_table
from gasfm_cli.io.trajectories.pose_files import (
    TRANSFORMS_FILE,
    is_trajectory,
    is_transforms,
    read_trajectory,
    read_transforms,
)
from gasfm_cli.runtime.arguments import checks_arguments
from gasfm_cli.scene import Reference, Tracks

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class InputFile:
    """What a reader is given: the file, and the options that affect how it is read."""

    path: Path
    camera: str | None = None  # --camera, which is applied to the tracks afterwards in any case
    encoding: str | None = None

    @cached_property
    def text(self) -> str:
        """Unpacked and decoded."""
        return read_text(self.path, self.encoding)


@dataclass(frozen=True)
class Format:
    """A binary format has `matches_bytes`, a text format `matches_text`. Either may hold tracks, poses or both."""

    name: str  # in messages
    matches_bytes: Callable[[bytes], bool] | None = None  # given the start of the file
    matches_text: Callable[[str], bool] | None = None
    read_tracks: Callable[[InputFile], Tracks] | None = None
    read_poses: Callable[[InputFile], Reference] | None = None
    suffixes: tuple[str, ...] = ()  # of the files that count as inputs when a folder is searched
    default_names: tuple[str, ...] = ()  # a folder's file of such a name is read before any other, and before a model


MODEL = Format(  # several files, which are recognised by their names
    "COLMAP model",
    read_tracks=lambda file: read_model(file.path, file.encoding),
    read_poses=lambda file: read_model_reference(file.path),
)
DATABASE = Format(
    "COLMAP database",
    matches_bytes=lambda head: head.startswith(b"SQLite format 3\0"),
    read_tracks=lambda file: read_database(file.path),
    suffixes=(".db",),
)
NPZ = Format(
    "NumPy archive",
    matches_bytes=lambda head: head.startswith((b"PK\3\4", b"PK\5\6")),
    read_tracks=lambda file: read_npz(file.path),
    read_poses=lambda file: read_npz_reference(file.path),
    suffixes=(".npz",),
    default_names=("tracks.npz",),
)
FORMATS = (  # binary formats are tried before text formats, and the first row that matches wins
    MODEL,
    DATABASE,
    NPZ,
    Format(
        "MATLAB file",
        matches_bytes=is_matlab,
        read_tracks=lambda file: read_mat(file.path),
        read_poses=lambda file: read_mat_reference(file.path),
        suffixes=(".mat",),
        default_names=("tracks.mat",),
    ),
    Format(
        "track file of OpenDroneMap",
        matches_bytes=lambda head: head.startswith(BINARY_MARK),
        read_tracks=lambda file: read_opensfm_binary(file.path, file.camera),
    ),
    Format(
        "nerfstudio transforms.json",
        matches_text=is_transforms,
        read_poses=lambda file: read_transforms(file.path, file.text),
    ),
    Format(
        "Bundler or BAL file",
        matches_text=is_bundle,
        read_tracks=lambda file: read_bundle(file.path, file.text),
        read_poses=lambda file: read_bundle_reference(file.path, file.text),
        suffixes=(".out", ".bz2"),
    ),
    Format(
        "track table",
        matches_text=has_track_header,
        read_tracks=lambda file: read_table(file.path, file.text, find_header(file.path, file.text)),
        suffixes=(".csv", ".tsv"),
        default_names=("tracks.csv", "tracks.tsv"),
    ),
    Format(
        "NumPy array",  # no suffix, since a second .npy beside it holds the visibility and is no input of its own
        matches_bytes=lambda head: head.startswith(NPY_MAGIC),
        read_tracks=lambda file: read_tracker_npy(file.path),
        default_names=("tracks.npy",),
    ),
    Format(
        "track file of OpenSfM",
        matches_text=is_opensfm,
        read_tracks=lambda file: read_opensfm(file.path, file.text, file.camera),
    ),
    Format(
        "TUM or KITTI trajectory",
        matches_text=is_trajectory,
        read_poses=lambda file: read_trajectory(file.path, file.text),
    ),
)

TRACK_SUFFIXES = tuple(suffix for row in FORMATS if row.read_tracks for suffix in row.suffixes)
TRACK_FILES = tuple(name for row in FORMATS for name in row.default_names)
MODEL_FILES = tuple(
    f"{stem}.{suffix}" for stem in ("cameras", "images", "points3D", "rigs", "frames") for suffix in ("bin", "txt")
)
_BINARY_SUFFIXES = (".npy", ".bin", *(suffix for row in FORMATS if row.matches_bytes for suffix in row.suffixes))
_TRACK_FORMATS = f"Give tracks in one of these formats: {', '.join(row.name for row in FORMATS if row.read_tracks)}."
_POSE_FORMATS = f"Give poses in one of these formats: {', '.join(row.name for row in FORMATS if row.read_poses)}."
_SIGNS_OF_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError)


@dataclass(frozen=True)
class Source:
    """The file of an input that holds its tracks."""

    path: Path
    format: Format | None  # None for text, whose format shows only after it is unpacked and decoded

    @property
    def is_text(self) -> bool:
        return self.format is None

    @property
    def kind(self) -> str:
        """What messages call the file."""
        return "text file" if self.format is None else self.format.name


def text_format(text: str) -> Format | None:
    return next((row for row in FORMATS if row.matches_text and row.matches_text(text)), None)


def _locate_in_folder(folder: Path) -> Source:
    """A track file comes first, since a model beside it is its reference."""
    for name in TRACK_FILES:
        if (folder / name).is_file():
            return locate(folder / name)
    if images := find_model(folder):
        return Source(images, MODEL)
    files = sorted(path for suffix in set(TRACK_SUFFIXES) for path in folder.glob(f"[!.]*{suffix}"))
    if folder / "database.db" in files:
        return locate(folder / "database.db")
    if len(files) == 1:
        return locate(files[0])
    for pattern in FOREIGN_FILE_PATTERNS:
        for path in filter(Path.is_file, sorted(folder.glob(pattern))):
            locate(path)  # raises an error that names the format
    if files:
        raise InputError(
            f"{folder}: holds several track files, such as {files[0].name} and {files[1].name}. "
            "Give the path of the one to read."
        )
    raise InputError(f"{folder}: holds no COLMAP model, and no track file. {_TRACK_FORMATS}")


def locate(path: Path) -> Source:
    """The file to read for `path`, which may be a folder. It reads no more than the start of that file."""
    with reading(path, "file"):
        if path.is_dir():
            return _locate_in_folder(path)
        if not path.is_file():
            problem = "is not a regular file" if path.exists() else "no such file or folder"
            raise InputError(f"{path}: {problem}. Check the path.")
        if path.name in MODEL_FILES and path.with_stem("images").is_file():
            return Source(path.with_stem("images"), MODEL)
        with path.open("rb") as file:
            head = file.read(MAX_PREAMBLE)
        refuse_foreign(path, head)
    if not head:
        raise InputError(f"{path}: the file is empty. Check the path, or write the file again.")
    binary_format = next((row for row in FORMATS if row.matches_bytes and row.matches_bytes(head)), None)
    if binary_format is None and path.suffix.lower() in _BINARY_SUFFIXES:
        raise InputError(f"{path}: its content is not that of a {path.suffix} file of tracks. {_TRACK_FORMATS}")
    return Source(path, binary_format)


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn the many errors of zipfile, SciPy, HDF5 and SQLite into an InputError. Only some prove a file damaged."""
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


def read_as_stored(path: Path, camera: str | None = None, encoding: str | None = None) -> Tracks:
    """The tracks and cameras in the file's own unit, which need not be the pixel."""
    source = locate(path)
    file = InputFile(source.path, camera=camera, encoding=encoding)
    with reading(source.path, source.kind):
        if source.is_text and "\0" in file.text[:4096]:
            raise InputError(f"{file.path}: is not a format that gasfm reads. {_TRACK_FORMATS}")
        file_format = source.format or text_format(file.text)
        if file_format is None:
            raise no_header(file.path, file.text)
        if file_format.read_tracks is None:
            raise InputError(
                f"{file.path}: looks like a {file_format.name}, which has poses but no tracks. "
                "To compare a model with it, pass it to `gasfm evaluate --reference`."
            )
        tracks = file_format.read_tracks(file)
    log.info(
        "Read %s (%s): %d images, %d tracks, %d observations",
        file.path,
        file_format.name,
        tracks.num_views,
        tracks.num_tracks,
        tracks.num_obs,
    )
    return tracks if camera is None else with_camera_option(tracks, camera)


@checks_arguments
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


def _locate_reference(path: Path) -> Source:
    """In a folder, a model comes before a track file."""
    with reading(path, "folder"):
        if path.is_dir() and (images := find_model(path)):
            return Source(images, MODEL)
        return locate(path / TRANSFORMS_FILE if (path / TRANSFORMS_FILE).is_file() else path)


def read_reference(path: Path) -> Reference:
    """The poses in a model, in a file of poses, or in a track file that has some. A trajectory has no image names."""
    source = _locate_reference(path)
    file = InputFile(source.path)
    with reading(source.path, source.kind):
        file_format = source.format or text_format(file.text)
        if file_format is None:
            raise InputError(f"{file.path}: holds no poses in a format that gasfm reads. {_POSE_FORMATS}")
        if file_format.read_poses is None:
            raise InputError(f"{file.path}: is a {file_format.name}, which holds no poses. {_POSE_FORMATS}")
        reference = file_format.read_poses(file)
    if not reference.poses.registered.any():
        raise InputError(f"{path}: holds no poses. Give a model with registered images.")
    return reference
