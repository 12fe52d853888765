"""`projective.npz`: cameras `P` (views, 3, 4) in pixels and points `X` (tracks, 4), NaN where there is none."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.io.arrays.archive import Archive
from gasfm_cli.io.detect import NPZ, reading

NAME, FORMAT_VERSION = "projective.npz", 1


def write_projective(folder: Path, cameras: np.ndarray, points: np.ndarray) -> None:
    np.savez(folder / NAME, P=cameras, X=points, version=FORMAT_VERSION)


def find_projective(path: Path) -> Path | None:
    file = path if path.name == NAME else path / NAME
    return file if file.is_file() else None


def read_projective(path: Path) -> tuple[np.ndarray, np.ndarray]:
    with reading(path, NPZ.name):
        archive = Archive(path)
        if (version := archive.get("version")) is not None and version.tolist() != FORMAT_VERSION:
            raise InputError(f"{path}: format version {version} is newer than this gasfm. Upgrade gasfm.")
        return archive.floats("P", None, 3, 4), archive.floats("X", None, 4)
