"""Find each image's photo, and write it undistorted and upright."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
import pycolmap
from PIL import Image

from gasfm_cli.export.masks import write_mask
from gasfm_cli.export.pinhole import Pinhole, pinhole_for
from gasfm_cli.export.sphere_views import sphere_views
from gasfm_cli.export.turns import SeenPoints, turns_by_color
from gasfm_cli.frontend.images.files import photo_path
from gasfm_cli.frontend.images.masks import mask_in_sensor_frame
from gasfm_cli.frontend.images.panorama import Panorama, panorama_in
from gasfm_cli.frontend.images.pixels import Pixels, decode, opened, orientation_of, same_shape, turns_by_header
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
    panorama: Panorama | None = None  # if the camera is spherical


@dataclass(frozen=True)
class SourcePhoto:
    image_id: int
    path: Path
    geometry: PhotoGeometry
    overrules_header: bool  # the points' colours showed it to lie another way round
    tones: Tones | None = None  # if it has more than 8 bits
    mask: Path | None = None


def find_source_photo(model: pycolmap.Reconstruction, image_id: int, name: str, folder: Path) -> SourcePhoto:
    """Raises UnusablePhotoError and UnfitPhotoError."""
    path = photo_path(folder, name)
    if path is None:
        raise UnfitPhotoError(f"it is not in {folder}")
    with opened(path) as photo:
        orientation = orientation_of(photo)
        size = orientation.sensor_size(photo.size)
        panorama = panorama_in(photo)
    if max(size) > MAX_SIDE_PX:
        raise UnfitPhotoError(f"it is longer than the limit of {MAX_SIDE_PX:,} pixels")
    image = model.image(image_id)
    camera = model.camera(image.camera_id)
    camera_size = (camera.width, camera.height)
    if camera.is_spherical() and same_shape(panorama.full_size, camera_size):
        return SourcePhoto(
            image_id, path, PhotoGeometry(camera.camera_id, size, 0, 0, panorama), overrules_header=False
        )
    turned_sizes = [size, size[::-1]] * 2
    candidates = [turns for turns, turned in enumerate(turned_sizes) if same_shape(turned, camera_size)]
    by_header = turns_by_header(size, orientation, camera_size)
    by_color = turns_by_color(path, max(size), SeenPoints.of(model, image), candidates)
    turns = by_header if by_color is None else by_color
    if turns is None or camera.is_spherical():
        raise UnfitPhotoError(f"it has {size[0]} x {size[1]} pixels, but its camera {camera.width} x {camera.height}")
    geometry = PhotoGeometry(camera.camera_id, turned_sizes[turns], turns, (orientation.turns - turns) % 4)
    return SourcePhoto(image_id, path, geometry, overrules_header=turns != by_header)


def pinholes_of(geometry: PhotoGeometry, camera: pycolmap.Camera) -> list[Pinhole]:
    """One, or several for a panorama. Raises UnfitPhotoError."""
    if geometry.panorama:
        pinholes = sphere_views(geometry.panorama)
    else:
        lens = pycolmap.Camera(model=camera.model, width=camera.width, height=camera.height, params=camera.params)
        lens.rescale(*geometry.size)
        pinholes = [pinhole_for(lens, geometry.turns_to_upright)]
    if not all(MIN_SIDE_PX <= side <= MAX_SIDE_PX for pinhole in pinholes for side in pinhole.size):
        raise UnfitPhotoError(f"no pinhole with its principal point at the centre fits camera {camera.camera_id}")
    return pinholes


def _kept_pixels(source: SourcePhoto, photo: Pixels) -> np.ndarray | None:
    """Where its mask is not black, in the camera's frame and at the photo's size."""
    if source.mask is None:
        return None
    kept = np.rot90(mask_in_sensor_frame(source.mask, photo) > 0, source.geometry.turns_to_camera)
    resized = cv2.resize(kept.astype(np.float32, order="C"), source.geometry.size, interpolation=cv2.INTER_LINEAR)
    return resized > 0.5


def write_undistorted(
    source: SourcePhoto, source_map: np.ndarray, targets: Mapping[int, Path], mask_targets: Mapping[int, Path]
) -> None:
    """Write it to each of `targets`, reduced by its key, and its mask likewise.

    It gets no metadata, so no orientation tag and no location. Raises UnusablePhotoError and OSError.
    """
    photo = decode(source.path, color=True, tones=source.tones)
    border = source.geometry.panorama.border if source.geometry.panorama else cv2.BORDER_REPLICATE
    if mask_targets:
        write_mask(_kept_pixels(source, photo), source_map, border, mask_targets)
    is_png = targets[1].suffix.lower() == ".png"
    layers = np.dstack([photo.values, photo.alpha]) if is_png and photo.alpha is not None else photo.values
    layers = np.ascontiguousarray(np.rot90(layers, source.geometry.turns_to_camera))
    undistorted = cv2.remap(layers, source_map, None, cv2.INTER_CUBIC, borderMode=border)  # type: ignore[call-overload]
    for factor, target in targets.items():
        reduced = Image.fromarray(undistorted).reduce(factor)
        if is_png:
            reduced.save(target, compress_level=3)
        else:
            reduced.save(target, quality=JPEG_QUALITY, subsampling="4:4:4")
