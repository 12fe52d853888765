"""MATLAB files: Carl Olsson's, and the measurement matrix."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.io.base.assemble import assemble, assemble_matrix
from gasfm_cli.io.base.cameras import with_calibration
from gasfm_cli.io.base.limits import check_size
from gasfm_cli.io.base.projections import decompose
from gasfm_cli.io.matlab.variables import Value, read_variables
from gasfm_cli.scene import Reference, Tracks, placeholder_name

if TYPE_CHECKING:
    from gasfm_cli.io.base.assemble import Matrix

MAX_FILL = 16  # cameras and points are mostly not zero, so a sparse one grows little when it is filled in


def _matrix(path: Path, name: str, value: Value) -> Matrix:
    """Dense or sparse."""
    if isinstance(value, str | list | dict) or value.dtype.kind not in "biuf":
        raise InputError(f"{path}: {name} must be an array of real numbers.")
    return value


def _array(path: Path, name: str, value: Value) -> np.ndarray:
    matrix = _matrix(path, name, value)
    if isinstance(matrix, np.ndarray):
        return matrix
    if math.prod(matrix.shape) > MAX_FILL * max(matrix.nnz, 1):
        raise InputError(
            f"{path}: {name} is a sparse matrix of shape {matrix.shape}, and nearly empty. Check its data."
        )
    return matrix.toarray()


def _cells(path: Path, name: str, value: Value) -> list[np.ndarray]:
    if not isinstance(value, list):
        raise InputError(f"{path}: {name} must be a cell array with one entry per image.")
    return [_array(path, name, cell) for cell in value]


def _names(value: Value | None, num_views: int) -> list[str]:
    entries = value.get("name") if isinstance(value, dict) else value
    if isinstance(entries, list) and len(entries) == num_views and all(isinstance(entry, str) for entry in entries):
        return list(map(str, entries))
    return list(map(placeholder_name, range(num_views)))


def _cameras(path: Path, value: Value) -> np.ndarray:
    """(num_views, 3, 4); zero for an empty cell."""
    return np.array([cell if cell.shape == (3, 4) else np.zeros((3, 4)) for cell in _cells(path, "P", value)])


def _read_olsson(path: Path, variables: dict[str, Value]) -> Tracks:
    struct = variables["u_uncalib"]
    if not isinstance(struct, dict) or not all(struct.get(field) for field in ("points", "index")):
        raise InputError(f"{path}: u_uncalib must be a struct with the cells points and index.")
    points, index = (_cells(path, f"u_uncalib.{field}", struct[field][0]) for field in ("points", "index"))
    if len(points) != len(index) or any(i.size and p.shape != (3, i.size) for p, i in zip(points, index, strict=True)):
        raise InputError(f"{path}: u_uncalib.points must be 3 x k for each image, with k entries in u_uncalib.index.")
    homogeneous = np.concatenate([p.T for p, i in zip(points, index, strict=True) if i.size] or [np.zeros((0, 3))])
    numbers = np.concatenate([i.ravel() for i in index] or [np.zeros(0)]).astype(float)
    declared = _array(path, "u_uncalib.pointnr", struct["pointnr"][0]).max(initial=0) if struct.get("pointnr") else 0
    num_tracks = max(numbers.max(initial=0), declared)
    if not np.isfinite(num_tracks) or (numbers != np.round(numbers)).any():
        raise InputError(f"{path}: u_uncalib.index must hold whole track numbers from 1.")
    check_size(path, observations=int(num_tracks))
    view = np.repeat(np.arange(len(index)), [i.size for i in index])
    with np.errstate(all="ignore"):
        xy = homogeneous[:, :2] / homogeneous[:, 2:]
    seen = ~np.isnan(xy).any(axis=1)
    names = _names(variables.get("imnames"), len(index))
    tracks = assemble(
        path, view[seen], numbers[seen].astype(np.int64) - 1, xy[seen], len(index), int(num_tracks), names
    )
    if "P" not in variables:
        return tracks
    k = decompose(path, _cameras(path, variables["P"]))[0]
    missing = np.isnan(k).any(axis=(1, 2))
    if missing.all():
        return tracks
    typical = np.median(k[~missing], axis=0)
    k[missing | np.isclose(k, typical, rtol=0, atol=1e-3).all(axis=(1, 2))] = typical  # one camera, up to rounding
    return with_calibration(path, tracks, k)


def read_mat(path: Path) -> Tracks:
    variables, found = read_variables(path, ("u_uncalib", "P", "imnames", "M", "W", "K"))
    if "u_uncalib" in variables:
        return _read_olsson(path, variables)
    if "M" not in variables:
        raise InputError(
            f"{path}: holds no tracks, only the variables {', '.join(found) or '(none)'}. "
            "Save them as a measurement matrix M (with optional W and K), or as Olsson's u_uncalib and P."
        )
    mask = _matrix(path, "W", variables["W"]) if "W" in variables else None
    tracks, k = assemble_matrix(path, _matrix(path, "M", variables["M"]), mask), variables.get("K")
    if k is not None:
        k = np.array(_cells(path, "K", k)) if isinstance(k, list) else _array(path, "K", k)
        k = (
            k.transpose(2, 0, 1)
            if k.ndim == 3 and k.shape[:2] == (3, 3) and not isinstance(variables["K"], list)
            else k
        )
    return with_calibration(path, tracks, k)


def read_mat_reference(path: Path) -> Reference:
    variables, found = read_variables(path, ("P", "imnames"))
    if "P" not in variables:
        raise InputError(
            f"{path}: has no camera matrices P (it has {', '.join(found) or 'nothing'}). Give a file with poses."
        )
    poses = decompose(path, _cameras(path, variables["P"]))[1]
    count = len(poses.centres)
    return Reference(poses, np.arange(1, count + 1), tuple(_names(variables.get("imnames"), count)))
