"""Colour a model's points from the photos."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pycolmap

from gasfm_cli.errors import InputError
from gasfm_cli.geometry.compiled import on_all_cores
from gasfm_cli.reconstruction.adjustment.colmap import quiet_colmap


def _photo(folder: Path, name: str) -> Path | None:
    """Names come from the input, so one that leads out of the folder is not followed."""
    inside = not Path(name).is_absolute() and ".." not in Path(name).parts and len(name) < 4000
    return folder / name if inside and (folder / name).is_file() else None


def check_images(folder: Path, names: Sequence[str]) -> None:
    if not any(_photo(folder, name) for name in names):
        raise InputError(
            f"{folder}: holds none of the input's images, such as {names[0]}. Give --images the folder of the photos."
        )


def _sample(model: pycolmap.Reconstruction, image_id: int, folder: Path) -> tuple[list[int], np.ndarray]:
    """The ids of the points that an image sees, and their colours in it."""
    image = model.image(image_id)
    camera, path = model.camera(image.camera_id), _photo(folder, image.name)
    bitmap = pycolmap.Bitmap.read(path, True) if path else None
    if bitmap is None:
        return [], np.zeros((0, 3))
    seen, pixels = image.get_observation_points2D(), bitmap.to_array()
    size = np.array([bitmap.width, bitmap.height])
    xy = np.array([point.xy for point in seen]).reshape(-1, 2)
    scale = size / (camera.width, camera.height)
    if abs(np.log(scale[0] / scale[1])) < 0.01 and abs(np.log(scale[0])) > 0.2:  # the photos were resized
        xy *= scale
    x, y = np.clip(xy.astype(int), 0, size - 1).T
    return [point.point3D_id for point in seen], pixels[y, x]


def color_points(model: pycolmap.Reconstruction, folder: Path) -> list[str]:
    """Give each point its mean colour. Returns notes for the report."""
    with quiet_colmap():
        samples = on_all_cores(lambda image_id: _sample(model, image_id, folder), model.reg_image_ids())
    ids, which = np.unique(np.concatenate([np.array(own, np.int64) for own, _ in samples]), return_inverse=True)
    sums = np.stack(
        [np.bincount(which, channel) for channel in np.concatenate([colors for _, colors in samples]).T], axis=1
    )
    for point_id, color in zip(
        ids.tolist(), (sums / np.bincount(which)[:, None]).round().astype(np.uint8), strict=True
    ):
        model.point3D(point_id).color = color
    missing = sum(not own for own, _ in samples)
    return (
        [f"{missing} photos are missing from {folder} or unreadable; points that only they see stay grey."]
        if missing
        else []
    )
