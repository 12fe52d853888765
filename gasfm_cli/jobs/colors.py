"""Colour a model's points from the photos."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pycolmap

from gasfm_cli.errors import InputError
from gasfm_cli.frontend.images.files import is_photo, photo_path
from gasfm_cli.frontend.images.tones import Tones
from gasfm_cli.jobs.findings import PHOTOS_MISSING_FOR_COLORS
from gasfm_cli.runtime.compiled import on_all_cores
from gasfm_cli.scene.findings import Finding
from gasfm_cli.sfm.colmap.reconstruction import quiet_colmap
from gasfm_cli.sfm.model import Model

SAMPLED_SIDE_PX = 500  # at least. It is enough for colours, and a JPEG decodes faster at a reduced size


def check_images(folder: Path, names: Sequence[str]) -> None:
    if not any(photo_path(folder, name) for name in names):
        raise InputError(
            f"{folder}: holds none of the input's images, such as {names[0]}. Give --images the folder of the photos."
        )


def _read(path: Path, camera: pycolmap.Camera, tones: Tones | None) -> tuple[np.ndarray, tuple[int, int]] | None:
    """RGB pixels in the camera's frame, perhaps reduced, and their full size. COLMAP reads what gasfm does not."""
    if not is_photo(path):
        bitmap = pycolmap.Bitmap.read(path, True)
        return None if bitmap is None else (bitmap.to_array(), (bitmap.width, bitmap.height))
    from gasfm_cli.frontend.images.pixels import UnusablePhotoError, decode, same_shape, turns_by_header

    camera_size = (camera.width, camera.height)
    try:
        pixels = decode(path, color=True, reduction=max(max(camera_size) / SAMPLED_SIDE_PX, 1), tones=tones)
    except UnusablePhotoError:
        return None
    turns = turns_by_header(pixels.size, pixels.orientation, camera_size)
    if turns is None and same_shape(pixels.size[::-1], camera_size):
        return None  # it has been turned, and nothing says which way
    turns = turns or 0  # the size of a camera from tracks may be only a guess
    return np.rot90(pixels.values, turns), pixels.size[::-1] if turns % 2 else pixels.size


def _in_panorama(shares: np.ndarray, path: Path) -> np.ndarray:
    """From shares of a spherical camera's width and height to the pixels of its photo, which may show only a part."""
    from gasfm_cli.frontend.images.panorama import panorama_in
    from gasfm_cli.frontend.images.pixels import opened

    with opened(path) as image:
        panorama = panorama_in(image)
    return panorama.to_photo(shares * panorama.full_size)


def _sample(
    reconstruction: pycolmap.Reconstruction,
    image_id: int,
    keypoints: np.ndarray,
    path: Path | None,
    tones: Tones | None,
) -> tuple[list[int], np.ndarray]:
    """The ids of the points that an image sees, and their colours in it."""
    image = reconstruction.image(image_id)
    camera = reconstruction.camera(image.camera_id)
    photo = _read(path, camera, tones) if path else None
    if photo is None:
        return [], np.zeros((0, 3))
    pixels, size = photo
    xy = keypoints[image.get_observation_point2D_idxs()].astype(float)
    scale = np.divide(size, (camera.width, camera.height))
    has_same_shape = abs(np.log(scale[0] / scale[1])) < 0.01
    if path and camera.is_spherical() and is_photo(path):
        xy = _in_panorama(xy / (camera.width, camera.height), path)
    elif has_same_shape and abs(np.log(scale[0])) > 0.2:  # the photos were resized
        xy *= scale
    decoded_size = np.array(pixels.shape[1::-1])
    x, y = np.clip((xy * decoded_size / size).astype(int), 0, decoded_size - 1).T
    return [point.point3D_id for point in image.get_observation_points2D()], pixels[y, x]


def color_points(model: Model, folder: Path, first_point_id: int = 0) -> list[Finding]:
    """Give each point from `first_point_id` on its mean colour over the photos that see it."""
    from gasfm_cli.frontend.images.shared_tones import shared_tones  # a run from tracks alone loads no decoder

    reconstruction = model.reconstruction
    keypoints = dict(zip(model.tracks.image_ids.tolist(), model.tracks.all_keypoints()[0], strict=True))
    image_ids = model.tracks.image_ids[model.poses.registered].tolist()  # not the frames that were tracked later
    paths = {i: path for i in image_ids if (path := photo_path(folder, reconstruction.image(i).name))}
    tones, findings = shared_tones(paths)
    with quiet_colmap():
        samples = on_all_cores(
            lambda i: _sample(reconstruction, i, keypoints[i], paths.get(i), tones.get(i)), image_ids
        )
    sampled_ids = np.concatenate([np.array(point_ids, np.int64) for point_ids, _ in samples])
    sampled_colors = np.concatenate([colors for _, colors in samples])
    point_ids, point_idx = np.unique(sampled_ids, return_inverse=True)
    sums = np.stack([np.bincount(point_idx, channel) for channel in sampled_colors.T], axis=1)
    means = (sums / np.bincount(point_idx)[:, None]).round().astype(np.uint8)
    for point_id, color in zip(point_ids.tolist(), means, strict=True):
        if point_id >= first_point_id:
            reconstruction.point3D(point_id).color = color
    missing = sorted(image_id for image_id, (seen, _) in zip(image_ids, samples, strict=True) if not seen)
    if missing:
        findings.append(PHOTOS_MISSING_FOR_COLORS(views=missing, count=len(missing), folder=folder))
    return findings
