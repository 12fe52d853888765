"""What a photo's header says: its size, its camera, its focal length, and when and where it was taken."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from PIL import Image
from PIL.ExifTags import GPS, IFD, Base

from gasfm_cli.frontend.images.dji_position import rtk_sigma, xmp_position
from gasfm_cli.frontend.images.factory_calibration import factory_calibration
from gasfm_cli.frontend.images.orientation import Orientation
from gasfm_cli.frontend.images.panorama import Panorama, from_gpano
from gasfm_cli.frontend.images.pixels import exif_of, opened, orientation_of
from gasfm_cli.frontend.images.xmp import Xmp

FULL_FRAME_DIAGONAL_MM = math.hypot(36, 24)
MM_PER_UNIT = {2: 25.4, 3: 10.0, 4: 1.0, 5: 0.001}  # EXIF's units of the sensor's resolution
PLAUSIBLE_FOCAL = (0.15, 40.0)  # times the longer side: from a fisheye to a lens of 1,400 mm
BELOW_REFERENCE = (1, 3, b"\1", b"\3")  # values of GPSAltitudeRef; EXIF 3 has 1 for the ellipsoid and 3 for the sea
CAMERA_TAGS = (
    Base.Make,
    Base.Model,
    Base.BodySerialNumber,
    Base.LensModel,
    Base.FocalLength,
    Base.FocalLengthIn35mmFilm,
    Base.DigitalZoomRatio,
)


@dataclass(frozen=True)
class Header:
    size: tuple[int, int]  # width and height in the sensor's frame
    orientation: Orientation
    camera: tuple[str, ...]  # equal for photos of one size that share their intrinsics
    device: str  # its make and model, whose clock gave `time`
    focal_px: float | None
    focal_source: str | None  # which of EXIF's values gave it
    time: str  # sorts in the order of capture; empty if unknown
    position: tuple[float, float, float] | None  # WGS84 latitude and longitude in degrees, and height in metres
    panorama: Panorama | None = None  # where it lies on the sphere, if it is equirectangular
    calibration: tuple[float, ...] | None = None  # the maker's, as `factory_calibration` gives it
    position_sigma: tuple[float, float, float] | None = None  # east, north and up in metres, where it is stated


def _number(value: object) -> float:
    """NaN for what is missing or malformed."""
    try:
        return float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError, ZeroDivisionError):
        return math.nan


def _section(exif: Image.Exif, section: int) -> Mapping[int, Any]:
    try:
        return exif.get_ifd(section)
    except Exception:  # damaged metadata does not spoil the pixels
        return {}


def _focal_length(tags: Mapping[int, Any], size: tuple[int, int]) -> tuple[float, str] | tuple[None, None]:
    """In pixels, and where it came from."""
    from_equivalent = _number(tags.get(Base.FocalLengthIn35mmFilm)) / FULL_FRAME_DIAGONAL_MM * math.hypot(*size)
    unit_mm = MM_PER_UNIT.get(tags.get(Base.FocalPlaneResolutionUnit, 2), math.nan)
    from_sensor = _number(tags.get(Base.FocalLength)) * _number(tags.get(Base.FocalPlaneXResolution)) / unit_mm
    recorded_side = max(_number(tags.get(Base.ExifImageWidth)), _number(tags.get(Base.ExifImageHeight)))
    if recorded_side > 0:  # the photo may have been resized since
        from_sensor *= max(size) / recorded_side
    shortest, longest = (factor * max(size) for factor in PLAUSIBLE_FOCAL)
    if shortest < from_equivalent < longest:
        return from_equivalent, "35 mm equivalent"
    if shortest < from_sensor < longest:
        return from_sensor, "focal length and sensor resolution"
    return None, None


def _degrees(parts: object, side: object, negative: str) -> float:
    parts = parts if isinstance(parts, tuple) else (parts,)
    angle = sum(_number(part) / 60**place for place, part in enumerate(parts[:3]))
    return -abs(angle) if str(side).upper().startswith(negative) else angle


def _position(tags: Mapping[int, Any]) -> tuple[float, float, float] | None:
    """The height is NaN if only that is missing."""
    latitude = _degrees(tags.get(GPS.GPSLatitude), tags.get(GPS.GPSLatitudeRef), "S")
    longitude = _degrees(tags.get(GPS.GPSLongitude), tags.get(GPS.GPSLongitudeRef), "W")
    no_fix = latitude == longitude == 0 or tags.get(GPS.GPSStatus) == "V"
    if no_fix or not (abs(latitude) <= 90 and abs(longitude) <= 180):
        return None
    height = _number(tags.get(GPS.GPSAltitude))
    is_below = tags.get(GPS.GPSAltitudeRef) in BELOW_REFERENCE
    return latitude, longitude, -abs(height) if is_below else height


def read_header(photo: Path | bytes, gps: bool) -> Header:
    """Decodes no pixels. Raises UnusablePhotoError."""
    with opened(photo) as image:
        exif = exif_of(image)
        tags = {**exif, **_section(exif, IFD.Exif)}
        orientation = orientation_of(image)
        size = orientation.sensor_size(image.size)
        focal_px, focal_source = _focal_length(tags, size)
        xmp = Xmp.of(image)
        calibration = None if orientation.mirrored else factory_calibration(xmp, size, focal_px)
        return Header(
            calibration=calibration,
            size=size,
            orientation=orientation,
            camera=(
                str(orientation.mirrored),
                *(str(tags.get(tag, "")) for tag in CAMERA_TAGS),
                *map(str, calibration or ()),
            ),
            device=f"{tags.get(Base.Make)} {tags.get(Base.Model)}",
            focal_px=focal_px,
            focal_source=focal_source,
            time=str(tags.get(Base.DateTimeOriginal, "")),
            position=(_position(_section(exif, IFD.GPSInfo)) or xmp_position(xmp)) if gps else None,
            position_sigma=rtk_sigma(xmp) if gps else None,
            panorama=from_gpano(xmp, size),
        )
