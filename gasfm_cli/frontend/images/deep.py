"""Read photos of more than 8 bits a channel. Pillow keeps all bits of grey ones, but only the top 8 of colour."""

from __future__ import annotations

import io
from dataclasses import dataclass

import cv2
import numpy as np
from PIL import ExifTags, Image, ImageCms

from gasfm_cli.frontend.images.orientation import Orientation
from gasfm_cli.frontend.images.tones import Levels

SEPARATE_PLANES = 2  # TIFF's PlanarConfiguration, where each channel is stored whole
MIN_LINEAR_GAMMA = 0.9  # PNG's gAMA is 1 for linear values, and 0.45 for the usual ones
MIN_LINEAR_HALF = 180  # half of white is 188 in sRGB if it is linear, and about 128 if it is not


@dataclass(frozen=True, eq=False)
class DeepPixels:
    values: np.ndarray  # (height, width) grey or (height, width, 3) RGB, uint16 or float32
    alpha: np.ndarray | None  # (height, width) uint8
    levels: Levels


def _is_deep_grey(image: Image.Image) -> bool:
    return image.mode.startswith(("I", "F"))


def is_deep(image: Image.Image) -> bool:
    """By the header of an image whose pixels have not been read."""
    if _is_deep_grey(image):
        return True
    if image.mode not in ("RGB", "RGBA"):
        return False
    if image.format == "TIFF":
        return bool(np.max(image.getexif().get(ExifTags.Base.BitsPerSample, 8)) > 8)
    if image.format not in ("PNG", "PPM"):
        return False
    layout = image.tile[0][3]  # type: ignore[attr-defined]  # a raw mode, or for PPM that and the largest value
    return ";16" in layout if isinstance(layout, str) else layout[-1] > 255


def _is_declared_linear(image: Image.Image) -> bool:
    if not (profile := image.info.get("icc_profile")):
        return image.info.get("gamma", 0) > MIN_LINEAR_GAMMA
    half = Image.new("L", (1, 1), 128).convert("L" if _is_deep_grey(image) else "RGB")
    try:
        shown = ImageCms.profileToProfile(half, io.BytesIO(profile), ImageCms.createProfile("sRGB"), outputMode="RGB")
    except ImageCms.PyCMSError:  # a damaged profile does not spoil the pixels
        return False
    return bool(np.mean(np.asarray(shown)) > MIN_LINEAR_HALF)


def _read_interleaved(content: bytes) -> np.ndarray:
    """RGB or RGBA. Like Pillow, OpenCV applies the orientation tag of a TIFF, and with this flag that of no other."""
    cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)  # it would print each tag that it does not know
    layers = cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_UNCHANGED)
    if layers is None or layers.dtype != np.uint16:
        raise OSError("OpenCV cannot decode it")
    return cv2.cvtColor(layers, cv2.COLOR_BGRA2RGBA if layers.shape[2] == 4 else cv2.COLOR_BGR2RGB)


def _read_planar_tiff(content: bytes, tag: object) -> np.ndarray:
    """RGBA, upright as other TIFFs are decoded. OpenCV and Pillow scramble the channels of such a file."""
    import av

    (frame,) = av.CodecContext.create("tiff", "r").decode(av.Packet(content))  # type: ignore[attr-defined]
    orientation = Orientation.from_tag(tag, decoded_upright=False)
    return np.rot90(orientation.to_sensor(frame.to_ndarray(format="rgba64le")), orientation.turns)


def _read_color(image: Image.Image) -> tuple[np.ndarray, np.ndarray | None]:
    file = image.fp  # type: ignore[attr-defined]
    tags = image.getexif() if image.format == "TIFF" else Image.Exif()
    file.seek(0)
    content = file.read()
    if tags.get(ExifTags.Base.PlanarConfiguration) == SEPARATE_PLANES:
        layers = _read_planar_tiff(content, tags.get(ExifTags.Base.Orientation))
    else:
        layers = _read_interleaved(content)
    if layers.shape[1::-1] != image.size:
        raise OSError("its pixels do not have the size that its header gives")
    alpha = (layers[..., 3] >> 8).astype(np.uint8) if image.mode == "RGBA" else None
    return layers[..., :3], alpha


def read_deep(image: Image.Image) -> DeepPixels:
    is_declared_linear = _is_declared_linear(image)
    alpha = None
    if not _is_deep_grey(image):
        values, alpha = _read_color(image)
    elif image.mode.startswith("I;16"):
        values = np.asarray(image).astype(np.uint16)
    else:
        values = np.nan_to_num(np.asarray(image, np.float32), posinf=0).clip(min=0)
    return DeepPixels(values, alpha, Levels.of(values, is_declared_linear))
