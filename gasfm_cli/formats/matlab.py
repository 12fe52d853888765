"""MATLAB variables as plain values, from v5 files and from v7.3 (HDF5) files alike.

A struct is a dict of lists (one entry per element), a cell is a list, text is a str.
"""

from __future__ import annotations

import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.formats.limits import check_size, cut_short

if TYPE_CHECKING:
    import h5py

Value = np.ndarray | str | list["Value"] | dict[str, list["Value"]]

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
MAX_COMPRESSION = 1100  # deflate cannot do better
MAX_NESTING = 6


def _check_claim(path: Path, name: str, shape: tuple[int, ...], sparse: bool = False) -> None:
    check_size(path, unpacked_bytes=8 * math.prod(shape))
    if not sparse and math.prod(shape) > MAX_COMPRESSION * path.stat().st_size:
        raise cut_short(path, f"a variable '{name}' of shape {shape}")


def _from_v5(path: Path, value: np.ndarray) -> Value:
    if hasattr(value, "toarray"):
        _check_claim(path, "sparse", value.shape, sparse=True)
        value.check_format(full_check=True)  # type: ignore[attr-defined]
        return value.toarray()
    if value.dtype.names:
        return {field: [_from_v5(path, item) for item in value[field].ravel("F")] for field in value.dtype.names}
    if value.dtype.hasobject:
        return [_from_v5(path, item) for item in value.ravel("F")]
    return "".join(value.ravel().tolist()) if value.dtype.kind == "U" else value


def _from_hdf5(path: Path, node: h5py.Group | h5py.Dataset, depth: int = 0) -> Value:
    import h5py

    if depth > MAX_NESTING:
        raise InputError(f"{path}: its cells and structs are nested too deeply. Save the tracks alone.")
    if isinstance(node, h5py.Group):
        if "MATLAB_sparse" in node.attrs:
            from scipy.sparse import csc_array

            data, rows, starts = (
                np.ravel(_from_hdf5(path, _member(path, node, key), depth + 1))  # type: ignore[arg-type]
                for key in ("data", "ir", "jc")
            )
            return _from_v5(
                path, csc_array((data, rows, starts), shape=(int(node.attrs["MATLAB_sparse"]), len(starts) - 1))
            )
        fields = {key: _from_hdf5(path, _member(path, node, key), depth + 1) for key in node}
        return {
            key: v if isinstance(v, list) and "MATLAB_class" not in node[key].attrs else [v]
            for key, v in fields.items()
        }
    if node.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    if node.external or node.is_virtual:
        raise InputError(
            f"{path}: '{node.name}' points into another file, which gasfm does not follow. Save the data itself."
        )
    _check_claim(path, node.name, node.shape)
    array = node[()]
    if h5py.check_ref_dtype(node.dtype):
        return [_from_hdf5(path, node.file[reference], depth + 1) for reference in array.ravel()]
    return array.astype("<u2").tobytes().decode("utf-16-le") if node.attrs.get("MATLAB_class") == b"char" else array.T


def _member(path: Path, group: h5py.Group, key: str) -> h5py.Group | h5py.Dataset:
    import h5py

    if not isinstance(group.get(key, getlink=True), h5py.HardLink):
        raise InputError(f"{path}: '{key}' is missing or a link, which gasfm does not follow. Save the data itself.")
    return group[key]


def read_variables(path: Path, wanted: tuple[str, ...]) -> tuple[dict[str, Value], list[str]]:
    """Those of the `wanted` variables that the file has, and the names of all that it has."""
    with path.open("rb") as file:
        head = file.read(520)
    if HDF5_MAGIC in (head[:8], head[512:]):
        import h5py

        with h5py.File(path, "r", locking=False) as hdf5:
            names = [name for name in hdf5 if not name.startswith("#")]
            return {name: _from_hdf5(path, _member(path, hdf5, name)) for name in wanted if name in names}, names
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        listed = whosmat(file)
        for name, shape, kind in listed:
            if name in wanted:
                _check_claim(path, name, shape, sparse=kind == "sparse")
        loaded = loadmat(file, variable_names=wanted)
    return {name: _from_v5(path, loaded[name]) for name in wanted if name in loaded}, [name for name, _, _ in listed]
