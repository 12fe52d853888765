"""Write a COLMAP model through pycolmap, and make sure that all of it arrived."""

from __future__ import annotations

import errno
from pathlib import Path

import numpy as np
import pycolmap

from gasfm_cli.io.colmap.ply import is_far_from_origin, write_ply


def _is_complete(model: pycolmap.Reconstruction, folder: Path, text: bool) -> bool:
    """pycolmap does not notice a full disk."""
    if text:
        counts = {"images.txt": 2 * model.num_reg_images(), "points3D.txt": model.num_points3D()}
        for name, count in counts.items():
            with (folder / name).open("rb") as file:
                if sum(line.endswith(b"\n") and not line.startswith(b"#") for line in file) != count:
                    return False
    else:
        images = [model.image(image_id) for image_id in model.reg_image_ids()]
        sizes = {
            "images.bin": 8 + sum(73 + len(image.name.encode()) + 24 * image.num_points2D() for image in images),
            "points3D.bin": 8 + 51 * model.num_points3D() + 8 * model.compute_num_observations(),
        }
        if any((folder / name).stat().st_size != size for name, size in sizes.items()):
            return False
    ply = folder / "points.ply"
    return not ply.exists() or ply.stat().st_size > 15 * model.num_points3D() + 150


def write_model(model: pycolmap.Reconstruction, folder: Path, text: bool, ply: bool = True) -> None:
    """The model and `points.ply`. Raises OSError."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        (model.write_text if text else model.write_binary)(folder)
        if ply and is_far_from_origin(np.array([model.image(i).projection_center() for i in model.reg_image_ids()])):
            write_ply(model, folder / "points.ply", doubles=True)
        elif ply:
            model.export_PLY(folder / "points.ply")
    except (ValueError, RuntimeError) as error:
        raise OSError(errno.EIO, "a file could not be created") from error
    if not _is_complete(model, folder, text):
        raise OSError(errno.ENOSPC, "the disk is full")
