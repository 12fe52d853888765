"""Colour a model's points from the photos."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pycolmap

from gasfm_cli.errors import InputError
from gasfm_cli.frontend.images.files import is_photo, photo_path
from gasfm_cli.runtime.compiled import on_all_cores
from gasfm_cli.sfm.colmap.reconstruction import quiet_colmap
from gasfm_cli.sfm.model import Model

SAMPLED_SIDE_PX = 1000  # enough for colours, and a large JPEG decodes much faster at that size


def check_images(folder: Path, names: Sequence[str]) -> None:
    if not any(photo_path(folder, name) for name in names):
        raise InputError(
            f"{folder}: holds none of the input's images, such as {names[0]}. Give --images the folder of the photos."
        )


def _read(path: Path, side_px: int) -> tuple[np.ndarray, tuple[int, int]] | None:
    """RGB pixels, perhaps reduced, and the photo's full size. COLMAP reads the formats that gasfm does not."""
    if not is_photo(path):
        bitmap = pycolmap.Bitmap.read(path, True)
        return None if bitmap is None else (bitmap.to_array(), (bitmap.width, bitmap.height))
    from gasfm_cli.frontend.images.pixels import UnusablePhotoError, decode

    try:
        pixels = decode(path, color=True, reduction=max(side_px / SAMPLED_SIDE_PX, 1))
    except UnusablePhotoError:
        return None
    return pixels.values, pixels.size


def _sample(
    model: pycolmap.Reconstruction, image_id: int, keypoints: np.ndarray, folder: Path
) -> tuple[list[int], np.ndarray]:
    """The ids of the points that an image sees, and their colours in it."""
    image = model.image(image_id)
    camera = model.camera(image.camera_id)
    path = photo_path(folder, image.name)
    photo = _read(path, max(camera.width, camera.height)) if path else None
    if photo is None:
        return [], np.zeros((0, 3))
    pixels, size = photo
    xy = keypoints[image.get_observation_point2D_idxs()].astype(float)
    scale = np.divide(size, (camera.width, camera.height))
    if abs(np.log(scale[0] / scale[1])) < 0.01 and abs(np.log(scale[0])) > 0.2:  # the photos were resized
        xy *= scale
    decoded_size = np.array(pixels.shape[1::-1])
    x, y = np.clip((xy * decoded_size / size).astype(int), 0, decoded_size - 1).T
    return [point.point3D_id for point in image.get_observation_points2D()], pixels[y, x]


def color_points(solved: Model, folder: Path) -> list[str]:
    """Give each point its mean colour. Returns notes for the report."""
    model = solved.reconstruction
    keypoints = dict(zip(solved.tracks.image_ids.tolist(), solved.tracks.all_keypoints()[0], strict=True))
    with quiet_colmap():
        samples = on_all_cores(
            lambda image_id: _sample(model, image_id, keypoints[image_id], folder), model.reg_image_ids()
        )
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
