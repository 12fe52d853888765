"""Find each image's photo, and write it undistorted and upright."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
import pycolmap
from PIL import Image

from gasfm_cli.export.pinhole import Pinhole, pinhole_for
from gasfm_cli.export.turns import SeenPoints, turns_by_color
from gasfm_cli.frontend.images.files import photo_path
from gasfm_cli.frontend.images.pixels import decode, opened, orientation_of, same_shape, turns_by_header
from gasfm_cli.frontend.images.tones import Tones

JPEG_QUALITY = 95
MAX_SIDE_PX = 32_766  # of cv2.remap
MIN_SIDE_PX = 8


class UnfitPhotoError(Exception):
    """A photo that is missing or does not fit its camera. The message is the end of a sentence about it."""


@dataclass(frozen=True)
class PhotoGeometry:
    """A photo's camera, size and orientation. Photos for which all of these agree share a pinhole camera."""

    camera_id: int
    size: tuple[int, int]  # of the photo, in the camera's frame
    turns_to_camera: int  # quarter turns from the sensor's frame; 0 unless the model's photos lay another way round
    turns_to_upright: int  # quarter turns from the camera's frame


@dataclass(frozen=True)
class SourcePhoto:
    image_id: int
    path: Path
    geometry: PhotoGeometry
    overrules_header: bool  # the points' colours showed it to lie another way round
    tones: Tones | None = None  # if it has more than 8 bits


def find_source_photo(model: pycolmap.Reconstruction, image_id: int, name: str, folder: Path) -> SourcePhoto:
    """Raises UnusablePhotoError and UnfitPhotoError."""
    path = photo_path(folder, name)
    if path is None:
        raise UnfitPhotoError(f"it is not in {folder}")
    with opened(path) as photo:
        orientation = orientation_of(photo)
        size = orientation.sensor_size(photo.size)
    if max(size) > MAX_SIDE_PX:
        raise UnfitPhotoError(f"it is longer than the limit of {MAX_SIDE_PX:,} pixels")
    image = model.image(image_id)
    camera = model.camera(image.camera_id)
    camera_size = (camera.width, camera.height)
    turned_sizes = [size, size[::-1]] * 2
    candidates = [turns for turns, turned in enumerate(turned_sizes) if same_shape(turned, camera_size)]
    by_header = turns_by_header(size, orientation, camera_size)
    by_color = turns_by_color(path, max(size), SeenPoints.of(model, image), candidates)
    turns = by_header if by_color is None else by_color
    if turns is None:
        raise UnfitPhotoError(f"it has {size[0]} x {size[1]} pixels, but its camera {camera.width} x {camera.height}")
    geometry = PhotoGeometry(camera.camera_id, turned_sizes[turns], turns, (orientation.turns - turns) % 4)
    return SourcePhoto(image_id, path, geometry, overrules_header=turns != by_header)


def pinhole_of(geometry: PhotoGeometry, camera: pycolmap.Camera) -> Pinhole:
    """Raises UnfitPhotoError."""
    lens = pycolmap.Camera(model=camera.model, width=camera.width, height=camera.height, params=camera.params)
    lens.rescale(*geometry.size)
    pinhole = pinhole_for(lens, geometry.turns_to_upright)
    if not MIN_SIDE_PX <= min(pinhole.size) <= max(pinhole.size) <= MAX_SIDE_PX:
        raise UnfitPhotoError(f"no pinhole with its principal point at the centre fits camera {camera.camera_id}")
    return pinhole


def write_undistorted(source: SourcePhoto, source_map: np.ndarray, targets: Mapping[int, Path]) -> None:
    """Write it to each of `targets`, reduced by its key. Raises UnusablePhotoError and OSError.

    It gets no metadata, so no orientation tag and no location.
    """
    photo = decode(source.path, color=True, tones=source.tones)
    is_png = targets[1].suffix.lower() == ".png"
    layers = np.dstack([photo.values, photo.alpha]) if is_png and photo.alpha is not None else photo.values
    layers = np.ascontiguousarray(np.rot90(layers, source.geometry.turns_to_camera))
    undistorted = cv2.remap(layers, source_map, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)  # type: ignore[call-overload]
    for factor, target in targets.items():
        reduced = Image.fromarray(undistorted).reduce(factor)
        if is_png:
            reduced.save(target, compress_level=3)
        else:
            reduced.save(target, quality=JPEG_QUALITY, subsampling="4:4:4")
