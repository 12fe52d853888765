"""NumPy's files, read one array at a time after checking its header. Pickled objects are never loaded."""

from __future__ import annotations

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.io.base.limits import MAX_DEFLATE, check_size, cut_short

NPY_MAGIC = b"\x93NUMPY"


def _read_array(path: Path, key: str, file: IO[bytes], max_bytes: int) -> np.ndarray:
    is_old = np.lib.format.read_magic(file) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if is_old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError(f"{path}: '{key}' holds pickled objects, which gasfm never loads. Save it as a plain array.")
    size = math.prod(shape) * max(dtype.itemsize, 1)
    check_size(path, unpacked_bytes=size)
    if size > max_bytes:
        raise cut_short(path, f"an array '{key}' of shape {shape}")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def read_npy(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        return _read_array(path, path.stem, file, path.stat().st_size)


class Archive:
    """An `.npz` file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with zipfile.ZipFile(path) as archive:
            self.members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}

    def get(self, key: str) -> np.ndarray | None:
        return self[key] if key in self.members else None

    def __getitem__(self, key: str) -> np.ndarray:
        if key not in self.members:
            raise InputError(f"{self.path}: has no array '{key}' (it has {', '.join(self.members) or 'none'}). Add it.")
        info = self.members[key]
        with zipfile.ZipFile(self.path) as archive, archive.open(info) as file:
            return _read_array(self.path, key, file, min(info.file_size, MAX_DEFLATE * self.path.stat().st_size))

    def ids(self, key: str, length: int | None = None) -> np.ndarray:
        """Whole numbers from 0, in the file's own type, so of any size."""
        array = self[key]
        if array.ndim != 1 or length not in (None, len(array)):
            raise InputError(
                f"{self.path}: '{key}' must be a list of {length or 'some'} whole numbers; its shape is {array.shape}."
            )
        is_whole = array.dtype.kind in "iu" or (
            array.dtype.kind == "f" and np.isfinite(array).all() and (array == np.round(array)).all()
        )
        if not is_whole or (array < 0).any():
            raise InputError(f"{self.path}: '{key}' has negative or fractional values. Use whole numbers from 0.")
        return array

    def integers(self, key: str, length: int | None = None) -> np.ndarray:
        array = self.ids(key, length)
        if (largest := int(array.max(initial=0))) >= 2**62:
            raise InputError(f"{self.path}: '{key}' holds {largest}, which is too large. Number from 0 without gaps.")
        return array.astype(np.int64)

    def floats(self, key: str, *shape: int | None) -> np.ndarray:
        array = self[key]
        if (
            array.dtype.kind not in "iuf"
            or array.ndim != len(shape)
            or any(n not in (None, m) for n, m in zip(shape, array.shape, strict=True))
        ):
            wanted = ", ".join("n" if n is None else str(n) for n in shape)
            raise InputError(f"{self.path}: '{key}' must be numbers of shape ({wanted}); its shape is {array.shape}.")
        return array.astype(np.float64)

    def strings(self, key: str) -> list[str]:
        array = self[key]
        if array.ndim != 1 or array.dtype.kind not in "US":
            raise InputError(f"{self.path}: '{key}' must be a one-dimensional array of strings. Save it as one.")
        return [name.decode() if isinstance(name, bytes) else name for name in array.tolist()]
