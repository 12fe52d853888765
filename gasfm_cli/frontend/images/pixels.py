"""Decode a photo of any supported kind to 8-bit pixels in its sensor's frame."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pillow_heif
from PIL import ExifTags, Image, UnidentifiedImageError

from gasfm_cli.frontend.findings import PHOTO_DAMAGED, PHOTO_TOO_MANY_PIXELS, PHOTO_UNKNOWN_FORMAT, PHOTO_UNREADABLE
from gasfm_cli.frontend.images.deep import is_deep, read_deep
from gasfm_cli.frontend.images.orientation import Orientation
from gasfm_cli.frontend.images.tones import Tones
from gasfm_cli.scene.findings import Finding

MAX_MEGAPIXELS = 250  # above the 200 of the largest phone sensors
FORMATS = ("JPEG", "PNG", "TIFF", "AVIF", "HEIF", "WEBP", "BMP", "PPM")


def as_clause(finding: Finding) -> str:
    """Why a photo cannot be used, as the end of a sentence about it."""
    return finding.cause[0].lower() + finding.cause[1:].removesuffix(".")


class UnusablePhotoError(Exception):
    """Its finding says why."""

    def __init__(self, finding: Finding) -> None:
        super().__init__(finding)
        self.finding = finding

    def __str__(self) -> str:
        return as_clause(self.finding)


@dataclass(frozen=True, eq=False)
class Pixels:
    values: np.ndarray  # (height, width) grey or (height, width, 3) RGB, uint8
    alpha: np.ndarray | None  # (height, width)
    size: tuple[int, int]  # the photo's full width and height, which `values` may fall short of
    orientation: Orientation


@cache
def _prepare_pillow() -> tuple[str, ...]:
    """Returns those of FORMATS that it reads. Older releases lack AVIF."""
    Image.init()
    pillow_heif.register_heif_opener()
    if Image.MAX_IMAGE_PIXELS is not None:
        Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, MAX_MEGAPIXELS * 10**6)
    warnings.filterwarnings("ignore", module=r"PIL\.")  # about odd metadata, and sizes that are checked here
    return tuple(name for name in FORMATS if name in Image.OPEN)


@contextmanager
def opened(source: Path | bytes) -> Iterator[Image.Image]:
    """The image with only its header read. What goes wrong in the block becomes UnusablePhotoError."""
    formats = _prepare_pillow()
    too_large = PHOTO_TOO_MANY_PIXELS(limit_megapixels=MAX_MEGAPIXELS)
    try:
        # Given a path, Pillow maps some uncompressed TIFFs into memory, and scrambles those that their tag turns.
        file = io.BytesIO(source) if isinstance(source, bytes) else source.open("rb")
        with file, Image.open(file, formats=formats) as image:
            if image.width * image.height > MAX_MEGAPIXELS * 10**6:
                raise UnusablePhotoError(too_large)
            yield image
    except (UnusablePhotoError, MemoryError):
        raise
    except Image.DecompressionBombError as error:
        raise UnusablePhotoError(too_large) from error
    except PermissionError as error:
        name = source.name if isinstance(source, Path) else "in memory"
        raise UnusablePhotoError(PHOTO_UNREADABLE(file=name, problem=error.strerror)) from error
    except UnidentifiedImageError as error:
        raise UnusablePhotoError(PHOTO_UNKNOWN_FORMAT()) from error
    except Exception as error:  # each decoder has its own ways to fail
        raise UnusablePhotoError(PHOTO_DAMAGED()) from error


def exif_of(image: Image.Image) -> Image.Exif:
    """Empty where it is damaged, which does not spoil the pixels."""
    try:
        return Image.Image.getexif(image)  # PNG's own method would decode the pixels in search of a late tag
    except Exception:
        return Image.Exif()


def orientation_of(image: Image.Image) -> Orientation:
    tag = image.info.get("original_orientation") or exif_of(image).get(ExifTags.Base.Orientation)
    return Orientation.from_tag(tag, decoded_upright=image.format in ("TIFF", "HEIF"))


def _in_mode(image: Image.Image, mode: str) -> np.ndarray:
    if image.mode == "LAB":  # Pillow converts it only to RGB
        image = image.convert("RGB")
    return np.asarray(image if image.mode == mode else image.convert(mode))


def _values_and_alpha(image: Image.Image, mode: str, tones: Tones | None) -> tuple[np.ndarray, np.ndarray | None]:
    if is_deep(image):
        deep = read_deep(image)
        values = (tones or Tones.of([deep.levels])).to_8_bits(deep.values)
        return _in_mode(Image.fromarray(values), mode), deep.alpha
    if image.has_transparency_data:
        layers = image.convert("RGBA")
        return _in_mode(layers, mode), np.asarray(layers.getchannel("A"))
    return _in_mode(image, mode), None


def decode(source: Path | bytes, *, color: bool, reduction: float = 1.0, tones: Tones | None = None) -> Pixels:
    """A JPEG comes out smaller by up to `reduction`, which takes much less time. Raises UnusablePhotoError.

    Without `tones`, a photo of more than 8 bits is exposed by its own levels, which suits features but not colours.
    """
    with opened(source) as image:
        orientation = orientation_of(image)
        size = orientation.sensor_size(image.size)
        mode = "RGB" if color else "L"
        if image.format in ("JPEG", "MPO"):
            # Only by a factor that divides both sides, or the last pixels would stand for less than the others.
            factor = max(f for f in (1, 2, 4, 8) if f <= reduction and image.width % f == image.height % f == 0)
            image.draft(mode, (image.width // factor, image.height // factor))
        values, alpha = _values_and_alpha(image, mode, tones)
    return Pixels(
        orientation.to_sensor(values), None if alpha is None else orientation.to_sensor(alpha), size, orientation
    )


def same_shape(first: tuple[int, int], second: tuple[int, int]) -> bool:
    """Whether one size is the other, scaled and rounded."""
    return abs(first[0] * second[1] - first[1] * second[0]) <= max(*first, *second)


def turns_by_header(size: tuple[int, int], orientation: Orientation, camera_size: tuple[int, int]) -> int | None:
    """Quarter turns from a photo's sensor to its camera: 0, unless the model was made from the upright photo.

    None if the photo has the camera's shape neither way.
    """
    if same_shape(size, camera_size):
        return 0
    return orientation.turns if orientation.turns % 2 and same_shape(size[::-1], camera_size) else None
