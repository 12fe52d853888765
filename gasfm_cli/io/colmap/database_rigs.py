"""The rigs, frames and pose priors of a COLMAP database. What is incomplete counts as absent."""

from __future__ import annotations

import sqlite3

import numpy as np

from gasfm_cli.geometry import rotations as so3
from gasfm_cli.scene import Frames, Priors, Rig

CAMERA = 0  # among sensor types
WGS84, CARTESIAN = 0, 1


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


def read_frames(database: sqlite3.Connection, image_ids: list[int]) -> Frames | None:
    if not all(columns_of(database, table) for table in ("rigs", "rig_sensors", "frames", "frame_data")):
        return None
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
    if not all(image_id in of_image for image_id in image_ids):
        return None
    frame_ids, rig_ids = np.array([of_image[image_id] for image_id in image_ids], np.int64).T
    return Frames(rigs, frame_ids, rig_ids)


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
    query = (
        "SELECT image_id, prior_tx, prior_ty, prior_tz FROM images WHERE abs(prior_tx) <= 90 AND abs(prior_ty) <= 180"
    )
    return [
        (image_id, np.array(place, float).tobytes(), WGS84, None, None) for image_id, *place in database.execute(query)
    ]


def read_priors(database: sqlite3.Connection, image_ids: list[int]) -> Priors | None:
    view_of = {image_id: view_idx for view_idx, image_id in enumerate(image_ids)}
    position, sigma, gravity = np.full((3, len(image_ids), 3), np.nan)
    system = np.full(len(image_ids), -1)
    for image_id, place, own_system, covariance, down in _prior_rows(database):
        if image_id in view_of:
            view_idx, variances = view_of[image_id], _doubles(covariance, 9)[::4]
            position[view_idx], gravity[view_idx] = _doubles(place, 3), _doubles(down, 3)
            sigma[view_idx] = np.sqrt(np.where((variances > 0) & (variances < 1e12), variances, np.nan))
            system[view_idx] = own_system if own_system in (WGS84, CARTESIAN) else -1
    is_geodetic = bool((system == WGS84).any())
    usable = (np.abs(position[:, :2]) < 1e9).all(axis=1) & ((system == WGS84) == is_geodetic)
    if is_geodetic:  # a receiver without a fix writes zeros
        usable &= (np.abs(position[:, :2]) <= (90, 180)).all(axis=1) & position[:, :2].any(axis=1)
    position[~usable] = np.nan
    position[~(np.abs(position[:, 2]) < 1e9), 2] = np.nan
    return Priors(position, sigma, gravity, is_geodetic) if usable.any() else None
