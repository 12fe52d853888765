"""A layout of the database that COLMAP 3.8 to 4 all open. pycolmap 4 writes one that only COLMAP 4 opens.

- COLMAP 3.8 needs the columns `prior_qw` to `prior_tz` of `images`, and later versions ignore them.
- COLMAP 3.10 to 3.13 need `pose_priors` keyed by `image_id`. COLMAP 4 migrates such a table, but drops its gravity.
- COLMAP 3 adds descriptors without a `type`, so that column needs a default.
"""

from __future__ import annotations

import math
import sqlite3
import struct
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from gasfm_cli.io.colmap.database_rigs import CAMERA, columns_of

PAGE_BYTES = 16_384  # descriptors are written and read 1.6 times as fast as with SQLite's 4,096
_IMAGE_PRIORS = ("prior_qw", "prior_qx", "prior_qy", "prior_qz", "prior_tx", "prior_ty", "prior_tz")
_OF_IMAGE = "FOREIGN KEY(image_id) REFERENCES images(image_id) ON DELETE CASCADE"
_DESCRIPTORS = f"""
    image_id INTEGER PRIMARY KEY NOT NULL, rows INTEGER NOT NULL, cols INTEGER NOT NULL, data BLOB,
    type INTEGER NOT NULL DEFAULT 0, {_OF_IMAGE}"""
# COLMAP 3 reads these columns by their position. `gravity` is for gasfm alone.
_PRIORS_BY_IMAGE = f"""
    image_id INTEGER PRIMARY KEY NOT NULL, position BLOB, coordinate_system INTEGER NOT NULL,
    position_covariance BLOB, gravity BLOB, {_OF_IMAGE}"""
_PRIORS_BY_SENSOR = """
    pose_prior_id INTEGER PRIMARY KEY NOT NULL, corr_data_id INTEGER NOT NULL, corr_sensor_id INTEGER NOT NULL,
    corr_sensor_type INTEGER NOT NULL, position BLOB, position_covariance BLOB, gravity BLOB,
    coordinate_system INTEGER NOT NULL"""


@contextmanager
def _transaction(path: Path) -> Iterator[sqlite3.Connection]:
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.execute(f"PRAGMA page_size = {PAGE_BYTES}")  # only a new file takes it
        database.execute("BEGIN")
        yield database
        database.execute("COMMIT")


def _rebuild_priors(database: sqlite3.Connection, columns: str, rows_query: str) -> None:
    database.execute(f"CREATE TABLE new_priors ({columns})")
    database.execute(f"INSERT INTO new_priors {rows_query}")
    database.execute("DROP TABLE pose_priors")
    database.execute("ALTER TABLE new_priors RENAME TO pose_priors")


def prepare_for_pycolmap(path: Path) -> None:
    """Call this before pycolmap opens or creates the file. Raises sqlite3.Error."""
    with _transaction(path) as database:
        database.execute(f"CREATE TABLE IF NOT EXISTS descriptors ({_DESCRIPTORS})")
        if {"image_id", "gravity"} <= columns_of(database, "pose_priors"):
            rows_query = (
                f"SELECT image_id, image_id, camera_id, {CAMERA}, position, position_covariance, gravity, "
                "coordinate_system FROM pose_priors JOIN images USING (image_id)"
            )
            _rebuild_priors(database, _PRIORS_BY_SENSOR, rows_query)


def make_portable(path: Path) -> None:
    """Call this after pycolmap has closed the file. Raises sqlite3.Error."""
    with _transaction(path) as database:
        present = columns_of(database, "images")
        for column in _IMAGE_PRIORS:
            if column not in present:
                database.execute(f"ALTER TABLE images ADD COLUMN {column} REAL")
        if "corr_data_id" in columns_of(database, "pose_priors"):
            rows_query = (
                "SELECT corr_data_id, position, coordinate_system, position_covariance, gravity FROM pose_priors"
            )
            _rebuild_priors(database, _PRIORS_BY_IMAGE, rows_query)
        for image_id, blob in database.execute("SELECT image_id, position FROM pose_priors").fetchall():
            position = [value if math.isfinite(value) else None for value in struct.unpack("<3d", blob)]
            update = "UPDATE images SET prior_tx = ?, prior_ty = ?, prior_tz = ? WHERE image_id = ?"
            database.execute(update, (*position, image_id))
