"""MATLAB variables as plain values, from v5 files and from v7.3 (HDF5) files alike.

A struct is a dict of lists (one entry per element), a cell is a list, text is a str, and a sparse matrix
stays sparse. An object, such as a `string` or a `table`, is an empty dict.
"""

from __future__ import annotations

import io
import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.io.base.limits import MAX_DEFLATE, check_size, cut_short
from gasfm_cli.io.matlab.v5 import MAX_NESTING, extract_variables, nested_too_deeply

if TYPE_CHECKING:
    import h5py
    from scipy.sparse import csc_array

Value: TypeAlias = "np.ndarray | csc_array | str | list[Value] | dict[str, list[Value]]"

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"


def is_matlab(head: bytes) -> bool:
    """By the start of the file. Version 7.3 is HDF5, after a header of 512 bytes."""
    return head.startswith((b"MATLAB ", HDF5_MAGIC)) or head[512:].startswith(HDF5_MAGIC)


def _checked_sparse(*arguments: Any, **keywords: Any) -> csc_array:  # noqa: ANN401  whatever `csc_array` takes
    from scipy.sparse import csc_array

    matrix = csc_array(*arguments, **keywords)
    matrix.check_format(full_check=True)
    return matrix


def _from_v5(value: np.ndarray) -> Value:
    from scipy.io.matlab import MatlabFunction, MatlabOpaque

    if hasattr(value, "toarray"):
        return _checked_sparse(value)
    if isinstance(value, MatlabOpaque | MatlabFunction):
        return {}
    if value.dtype.names:
        return {field: [_from_v5(item) for item in value[field].ravel("F")] for field in value.dtype.names}
    if value.dtype.hasobject:
        return [{} if item is None else _from_v5(item) for item in value.ravel("F")]
    return "".join(value.ravel().tolist()) if value.dtype.kind == "U" else value


def _from_hdf5(path: Path, node: h5py.Group | h5py.Dataset, depth: int = 0) -> Value:
    import h5py

    if depth > MAX_NESTING:
        raise nested_too_deeply(path)
    if "MATLAB_object_decode" in node.attrs:
        return {}
    if isinstance(node, h5py.Group):
        if "MATLAB_sparse" in node.attrs:
            data, rows, starts = (
                np.ravel(_from_hdf5(path, _member(path, node, key), depth + 1))  # type: ignore[arg-type]
                for key in ("data", "ir", "jc")
            )
            return _checked_sparse((data, rows, starts), shape=(int(node.attrs["MATLAB_sparse"]), len(starts) - 1))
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
    check_size(path, unpacked_bytes=8 * math.prod(node.shape))
    if math.prod(node.shape) > MAX_DEFLATE * path.stat().st_size:
        raise cut_short(path, f"a variable '{node.name}' of shape {node.shape}")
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
    from scipy.io import loadmat

    content, names = extract_variables(path, wanted)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        loaded = loadmat(io.BytesIO(content))
    return {name: _from_v5(loaded[name]) if name in loaded else {} for name in wanted if name in names}, names
