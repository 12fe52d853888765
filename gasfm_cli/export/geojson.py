"""`export --format geojson`: the cameras and the control points, for a map. It needs no photos."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pycolmap

from gasfm_cli.errors import InputError
from gasfm_cli.export.job import find_images_file, write_report
from gasfm_cli.export.result import ExportResult
from gasfm_cli.io.base.text import read_json
from gasfm_cli.io.colmap.model import read_model_reference
from gasfm_cli.io.detect import reading
from gasfm_cli.io.output.destination import EXPORT_FORMAT, REPORT, Destination
from gasfm_cli.io.output.folder import staged
from gasfm_cli.scene import Reference
from gasfm_cli.scene.survey import ControlPoint, Triple

CAMERAS, CONTROL_POINTS = "cameras.geojson", "control_points.geojson"
Feature = Mapping[str, object]


def _read_placement(folder: Path) -> tuple[Triple, list[ControlPoint]]:
    """The origin and the control points, from the report of the run that wrote the model."""
    no_place = InputError(
        f"{folder}: has no {REPORT} that places it on the Earth. "
        "Give the main model of a run with GPS, --positions or --control in a geographic system."
    )
    if not (folder / REPORT).is_file():
        raise no_place
    with reading(folder / REPORT, "report"):
        report = read_json(folder / REPORT)
        origin = (report.get("frame") or report.get("georeference") or {}).get("origin")  # older reports have no frame
        if origin is None:
            raise no_place
        latitude, longitude, height = map(float, origin)
        points = [ControlPoint(**point) for point in (report.get("control") or {}).get("points", [])]
    return (latitude, longitude, height), points


def _feature(position: np.ndarray, origin: Triple, properties: Mapping[str, object]) -> Feature:
    """GeoJSON has the longitude first. An unknown height is left out."""
    latitude, longitude, height = pycolmap.GPSTransform().enu_to_ellipsoid(np.nan_to_num(position)[None], *origin)[0]
    coordinates = [round(longitude, 9), round(latitude, 9), *([round(height, 4)] if np.isfinite(position[2]) else [])]
    return {"type": "Feature", "geometry": {"type": "Point", "coordinates": coordinates}, "properties": properties}


def _cameras(posed: Reference, origin: Triple) -> Iterator[Feature]:
    for name, image_id, rotation, centre in zip(
        posed.names, posed.image_ids.tolist(), posed.poses.rotations, posed.poses.centres, strict=True
    ):
        right, _, forward = rotation
        properties = {
            "name": name,
            "image_id": image_id,
            "heading_deg": round(np.degrees(np.arctan2(-right[1], right[0])), 3) % 360,  # also holds looking down
            "pitch_deg": round(np.degrees(np.arcsin(forward[2].clip(-1, 1))), 3),
        }
        yield _feature(centre, origin, properties)


def _control_point(point: ControlPoint, origin: Triple) -> Feature:
    """At its surveyed position."""
    properties = {key: value for key, value in asdict(point).items() if key not in ("position", "error")}
    properties.update(zip(("error_east_m", "error_north_m", "error_up_m"), point.error, strict=False))
    return _feature(np.array(point.position, float), origin, properties)


def export_geojson(model: Path, out: Path, overwrite: bool) -> ExportResult:
    images_file = find_images_file(model)
    origin, points = _read_placement(images_file.parent)
    with reading(images_file.parent, "COLMAP model"):
        posed = read_model_reference(images_file)
        layers = {CAMERAS: list(_cameras(posed, origin))}
        if points:
            layers[CONTROL_POINTS] = [_control_point(point, origin) for point in points]
    destination = Destination(out, overwrite, EXPORT_FORMAT, places=tuple(layers))
    destination.check([images_file, images_file.parent / REPORT])
    result = ExportResult(dict.fromkeys(posed.names, CAMERAS), 0, [], [], export_from_model=np.eye(3, 4).tolist())
    with staged(destination) as folder:
        for file, features in layers.items():
            text = json.dumps({"type": "FeatureCollection", "features": features}, indent=1)
            (folder / file).write_text(text, encoding="utf-8")
        write_report(folder, "geojson", result)
    return result
