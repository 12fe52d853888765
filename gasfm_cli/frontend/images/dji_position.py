"""The position that a DJI drone writes into a photo's XMP, and the accuracy of an RTK fix."""

from __future__ import annotations

import math

from gasfm_cli.frontend.images.xmp import Xmp
from gasfm_cli.scene.survey import Triple

FIXED, FLOAT, SINGLE = 50, range(32, 50), 16  # values of RtkFlag
FIXED_SIGMA_M = 0.03  # of a fixed solution that states none
# A receiver that has not fixed its ambiguities overstates its accuracy, so these are the least that is believed.
FLOAT_SIGMA_M, SINGLE_SIGMA_M = 0.3, 1.5


def xmp_position(xmp: Xmp) -> Triple | None:
    """Latitude, longitude and height. The height is NaN if only that is missing."""

    def first(*names: str) -> float:
        values = (xmp.number(f"drone-dji:{name}") for name in names)
        return next((value for value in values if math.isfinite(value)), math.nan)

    latitude = first("GpsLatitude", "Latitude")
    longitude = first("GpsLongitude", "GpsLongtitude", "Longitude")
    if latitude == longitude == 0 or not (abs(latitude) <= 90 and abs(longitude) <= 180):
        return None
    return latitude, longitude, first("AbsoluteAltitude")


def rtk_sigma(xmp: Xmp) -> Triple | None:
    """Standard deviations east, north and up, in metres. None without an RTK solution."""
    flag = xmp.number("drone-dji:RtkFlag")
    if flag not in (FIXED, SINGLE, *FLOAT):
        return None
    least = 0.0 if flag == FIXED else SINGLE_SIGMA_M if flag == SINGLE else FLOAT_SIGMA_M
    stated = (xmp.number(f"drone-dji:RtkStd{axis}") for axis in ("Lon", "Lat", "Hgt"))
    east, north, up = (max(sigma if 0 < sigma < 1e4 else FIXED_SIGMA_M, least) for sigma in stated)
    return east, north, up
