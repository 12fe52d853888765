"""From coordinates in any system that PROJ knows to metres east, north and up of an origin among them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pycolmap

from gasfm_cli.io.survey.rows import Row
from gasfm_cli.scene.survey import Triple, WorldFrame

if TYPE_CHECKING:
    import pyproj

LOCAL = "LOCAL"
FAR_FROM_ORIGIN = 100.0  # times the points' extent: LOCAL coordinates beyond it are shifted
MAX_DISTANCE_M = 50_000.0  # of the middle of a file's points from the photos' own positions
_UTM = re.compile(r"WGS ?84 +UTM +(?:ZONE +)?([1-9]|[1-5][0-9]|60) ?([NS])", re.IGNORECASE)
_DEFINITION = re.compile(r"\+?proj=|\+|[a-z_0-9]+: ?\w|\w+\[", re.IGNORECASE)  # PROJ would guess at other text


def _crs(header: Row, name: str) -> pyproj.CRS:
    import pyproj  # it takes a while to load, and most runs need none

    if utm := _UTM.fullmatch(name):
        return pyproj.CRS.from_epsg((32600 if utm[2] in "Nn" else 32700) + int(utm[1]))
    if name.upper().replace(" ", "") == "WGS84":
        return pyproj.CRS.from_epsg(4326)
    try:
        crs = pyproj.CRS(name) if _DEFINITION.match(name) else None
    except (pyproj.exceptions.CRSError, UnicodeError):
        crs = None
    if crs is None or not (crs.is_geographic or crs.is_projected or crs.is_geocentric):
        raise header.error(
            f"{name[:80]!r} is not a coordinate system on the Earth that PROJ knows. Begin the file with one, "
            "such as EPSG:2180, WGS84 UTM 16N or a PROJ string, or with LOCAL for plain lengths."
        )
    return crs


def _to_geodetic(header: Row, crs: pyproj.CRS, coordinates: np.ndarray) -> np.ndarray:
    """WGS84 latitude and longitude. Heights become metres, and keep their datum."""
    import pyproj

    try:
        if crs.is_geocentric:
            return np.column_stack(pyproj.Transformer.from_crs(crs, 4979).transform(*coordinates.T.tolist()))
        transformer = pyproj.Transformer.from_crs(crs.to_2d(), 4326, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise header.error("PROJ cannot convert this system to WGS84. Use another, or LOCAL.") from error
    longitude, latitude = transformer.transform(*coordinates[:, :2].T.tolist())
    has_length_unit = crs.is_projected or len(crs.axis_info) == 3
    metres = crs.axis_info[-1].unit_conversion_factor if has_length_unit else 1.0
    return np.column_stack([latitude, longitude, metres * coordinates[:, 2]])


def _distances_m(geodetic: np.ndarray, place: Triple) -> np.ndarray:
    """On the ground; infinite for what is no place on the Earth."""
    valid = (np.abs(geodetic[:, :2]) <= (90, 360)).all(axis=1)
    on_ground = np.where(valid[:, None], np.nan_to_num(geodetic, posinf=0, neginf=0) * (1, 1, 0), 0)
    offsets = pycolmap.GPSTransform().ellipsoid_to_enu(on_ground, place[0], place[1], 0.0)
    return np.where(valid, np.linalg.norm(offsets, axis=1), np.inf)


def _checked_geodetic(
    header: Row, name: str, rows: Sequence[Row], coordinates: np.ndarray, near: Triple | None
) -> np.ndarray:
    crs = _crs(header, name)
    geodetic = _to_geodetic(header, crs, coordinates)
    swapped = _to_geodetic(header, crs, coordinates[:, [1, 0, 2]])
    swap = "Its first two coordinates seem to be swapped: longitude or easting comes first."
    check = f"Check the coordinate system on line {header.line}"
    invalid = np.flatnonzero(np.isinf(_distances_m(geodetic, (0.0, 0.0, 0.0))))
    if len(invalid):
        fits_swapped = np.isfinite(_distances_m(swapped, (0.0, 0.0, 0.0))).all()
        raise rows[invalid[0]].error(f"is no place on the Earth. {swap if fits_swapped else check + '.'}")
    if near is not None and np.median(distances_m := _distances_m(geodetic, near)) > MAX_DISTANCE_M:
        fits_swapped = np.median(_distances_m(swapped, near)) <= MAX_DISTANCE_M
        remedy = swap if fits_swapped else f"{check}, or give --no-gps if the positions are wrong."
        raise rows[int(distances_m.argmax())].error(
            f"lies {distances_m.max() / 1000:,.0f} km from the cameras. {remedy}"
        )
    return geodetic


def _with_heights(coordinates: np.ndarray) -> np.ndarray:
    """Unknown ones become the median of the others, or 0."""
    known = np.isfinite(coordinates[:, 2])
    return np.nan_to_num(coordinates, nan=np.median(coordinates[known, 2]) if known.any() else 0.0)


def _triple(values: np.ndarray) -> Triple:
    return float(values[0]), float(values[1]), float(values[2])


def to_world_frame(
    header: Row, rows: Sequence[Row], coordinates: np.ndarray, near: Triple | None = None
) -> tuple[WorldFrame, np.ndarray]:
    """A frame whose origin is among the `rows`' `coordinates` (n, 3), and their positions in it.

    `near` is the latitude, longitude and height of a camera, if one is known. It shows a wrong system or order.
    """
    name = header.cells[0].strip(';,"\t ')
    filled = _with_heights(coordinates)
    middle = np.linalg.norm(filled - np.median(filled, axis=0), axis=1).argmin()
    if name.upper() == LOCAL:
        is_far = np.abs(filled[middle]).max() > FAR_FROM_ORIGIN * np.ptp(filled, axis=0).max()
        offset = filled[middle] if is_far else np.zeros(3)
        return WorldFrame(LOCAL, None, _triple(offset)), coordinates - offset
    geodetic = _checked_geodetic(header, name, rows, filled, near)
    origin = _triple(geodetic[middle])
    position = np.array(pycolmap.GPSTransform().ellipsoid_to_enu(geodetic, *origin))
    position[np.isnan(coordinates[:, 2]), 2] = np.nan
    return WorldFrame(name, origin, _triple(filled[middle])), position
