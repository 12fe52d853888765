"""The rigs, frames and pose priors of a COLMAP database. What is incomplete counts as absent."""

from __future__ import annotations

import sqlite3

import numpy as np

from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.neighbours import nearest_within
from gasfm_cli.io import findings
from gasfm_cli.scene import Finding, Frames, Priors, Rig

CAMERA = 0  # among sensor types
UNDEFINED, WGS84, CARTESIAN = -1, 0, 1  # coordinate systems; COLMAP's oldest layout states none
DEGREE_LIMITS = (90, 180)
OPEN_SEA_DEG = 2.0  # there is no land so near to latitude 0 and longitude 0, but local frames start there
MAX_STEP_DEG = 0.01  # between neighbouring photos: a kilometre, and only a centimetre if they are metres


def columns_of(database: sqlite3.Connection, table: str) -> set[str]:
    """Empty if there is no such table."""
    return {row[1] for row in database.execute(f"PRAGMA table_info({table})")}


def _doubles(blob: object, count: int) -> np.ndarray:
    """NaN unless the blob holds exactly `count` values."""
    is_whole = isinstance(blob, bytes) and len(blob) == 8 * count
    return np.frombuffer(blob, "<f8") if isinstance(blob, bytes) and is_whole else np.full(count, np.nan)


def _pose(blob: object) -> np.ndarray | None:
    values = _doubles(blob, 7)
    if not (np.abs(values) < 1e12).all() or not values[:4].any():
        return None
    return np.column_stack([so3.from_quaternions(values[:4]), values[4:]])


def read_frames(database: sqlite3.Connection, image_ids: list[int]) -> tuple[Frames | None, list[Finding]]:
    if not all(columns_of(database, table) for table in ("rigs", "rig_sensors", "frames", "frame_data")):
        return None, []
    rigs = {
        rig_id: Rig(rig_id, camera_id, {})
        for rig_id, camera_id in database.execute(
            f"SELECT rig_id, ref_sensor_id FROM rigs WHERE ref_sensor_type = {CAMERA}"
        )
    }
    query = f"SELECT rig_id, sensor_id, sensor_from_rig FROM rig_sensors WHERE sensor_type = {CAMERA}"
    for rig_id, camera_id, blob in database.execute(query):
        if rig_id in rigs:
            rigs[rig_id].others[camera_id] = _pose(blob)
    query = (
        f"SELECT data_id, frame_id, rig_id FROM frame_data JOIN frames USING (frame_id) WHERE sensor_type = {CAMERA}"
    )
    of_image = {
        image_id: (frame_id, rig_id) for image_id, frame_id, rig_id in database.execute(query) if rig_id in rigs
    }
    if frameless := [image_id for image_id in image_ids if image_id not in of_image]:
        has_several_cameras = any(rig.others for rig in rigs.values())
        return None, [findings.FRAMES_INCOMPLETE(frameless, count=len(frameless))] if has_several_cameras else []
    frame_ids, rig_ids = np.array([of_image[image_id] for image_id in image_ids], np.int64).T
    return Frames(rigs, frame_ids, rig_ids), []


def _prior_rows(database: sqlite3.Connection) -> list[tuple]:
    """(image_id, position, coordinate system, covariance, gravity), in any of the three layouts that COLMAP has had."""
    columns = columns_of(database, "pose_priors")
    if {"position", "coordinate_system"} <= columns:
        covariance, gravity = (name if name in columns else "NULL" for name in ("position_covariance", "gravity"))
        key, condition = (
            ("image_id", "1") if "image_id" in columns else ("corr_data_id", f"corr_sensor_type = {CAMERA}")
        )
        query = f"SELECT {key}, position, coordinate_system, {covariance}, {gravity} FROM pose_priors WHERE {condition}"
        return database.execute(query).fetchall()
    if "prior_tx" not in columns_of(database, "images"):
        return []
    query = "SELECT image_id, CAST(prior_tx AS REAL), CAST(prior_ty AS REAL), CAST(prior_tz AS REAL) FROM images"
    return [
        (image_id, np.array(place, "<f8").tobytes(), UNDEFINED, None, None)
        for image_id, *place in database.execute(query)
    ]


def _are_degrees(places: np.ndarray) -> bool:
    """Whether positions (count, 2) of no stated system are latitudes and longitudes, rather than metres."""
    places = np.unique(places[places.any(axis=1)], axis=0)
    if not len(places):
        return True  # only the zeros of a receiver without a fix
    middle = np.median(np.abs(places), axis=0)
    if (middle > DEGREE_LIMITS).any() or (middle < OPEN_SEA_DEG).all():
        return False
    if len(places) == 1:
        return True
    steps = np.linalg.norm(places[nearest_within(places, 2)[:, 1]] - places, axis=1)
    return bool(np.median(steps) < MAX_STEP_DEG)


def read_priors(database: sqlite3.Connection, image_ids: list[int]) -> tuple[Priors | None, list[Finding]]:
    view_of = {image_id: view_idx for view_idx, image_id in enumerate(image_ids)}
    position, sigma, gravity = np.full((3, len(image_ids), 3), np.nan)
    system = np.full(len(image_ids), UNDEFINED)
    for image_id, place, own_system, covariance, down in _prior_rows(database):
        if image_id in view_of:
            view_idx, variances = view_of[image_id], _doubles(covariance, 9)[::4]
            position[view_idx], gravity[view_idx] = _doubles(place, 3), _doubles(down, 3)
            sigma[view_idx] = np.sqrt(np.where((variances > 0) & (variances < 1e12), variances, np.nan))
            system[view_idx] = own_system if own_system in (WGS84, CARTESIAN) else UNDEFINED
    found = []
    given = (np.abs(position[:, :2]) < 1e9).all(axis=1)
    if (unstated := given & (system == UNDEFINED)).any():
        are_degrees = _are_degrees(position[unstated, :2])
        system[unstated] = WGS84 if are_degrees else CARTESIAN
        if position[unstated, :2].any():
            found.append(findings.PRIOR_UNITS_GUESSED(units="latitude and longitude" if are_degrees else "metres"))
    given &= (system != WGS84) | position[:, :2].any(axis=1)  # a receiver without a fix writes zeros
    is_geodetic = bool((system[given] == WGS84).any())
    usable = given.copy()
    if is_geodetic:
        usable &= (system == WGS84) & (np.abs(position[:, :2]) <= DEGREE_LIMITS).all(axis=1)
    if (dropped := given & ~usable).any():
        found.append(findings.PRIORS_NOT_WGS84(np.array(image_ids)[dropped], count=dropped.sum()))
    position[~usable] = np.nan
    position[~(np.abs(position[:, 2]) < 1e9), 2] = np.nan
    return (Priors(position, sigma, gravity, is_geodetic) if usable.any() else None), found
