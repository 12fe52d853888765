"""A model's points as a PLY file, and whether 32-bit floats can hold them."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pycolmap

MAX_DISTANCE_IN_RADII = 100.0  # there, a 32-bit float is right to 6e-6 of the scene's radius
_TYPES = {"float": "<f4", "double": "<f8", "uchar": "u1"}


def is_far_from_origin(positions: np.ndarray) -> bool:
    """Whether 32-bit floats would blur these (num_positions, 3), as they do UTM coordinates."""
    if not len(positions):
        return False
    middle = np.median(positions, axis=0)
    radius = np.median(np.linalg.norm(positions - middle, axis=1))
    return bool(np.linalg.norm(middle) > MAX_DISTANCE_IN_RADII * radius)


def write_ply(model: pycolmap.Reconstruction, path: Path, doubles: bool = False, normals: bool = False) -> None:
    """With `normals`, each point gets one of zero length. Raises OSError."""
    points = list(model.points3D.values())
    properties = dict.fromkeys(("x", "y", "z"), "double" if doubles else "float")
    properties |= dict.fromkeys(("nx", "ny", "nz") if normals else (), "float")
    properties |= dict.fromkeys(("red", "green", "blue"), "uchar")
    vertices = np.zeros(len(points), [(name, _TYPES[kind]) for name, kind in properties.items()])
    vertices["x"], vertices["y"], vertices["z"] = np.reshape([point.xyz for point in points], (-1, 3)).T
    vertices["red"], vertices["green"], vertices["blue"] = np.reshape([point.color for point in points], (-1, 3)).T
    header = [
        "ply",
        "format binary_little_endian 1.0",
        f"element vertex {len(points)}",
        *(f"property {kind} {name}" for name, kind in properties.items()),
        "end_header\n",
    ]
    path.write_bytes("\n".join(header).encode() + vertices.tobytes())
