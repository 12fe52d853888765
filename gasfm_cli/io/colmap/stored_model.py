"""A finished COLMAP model, read whole so that it can be added to, and the database that it was made from."""

from __future__ import annotations

import sqlite3
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pycolmap

from gasfm_cli.errors import InputError
from gasfm_cli.io.colmap.check import check_model
from gasfm_cli.io.colmap.database import opened
from gasfm_cli.io.colmap.database_rigs import columns_of
from gasfm_cli.io.colmap.model import read_keypoints
from gasfm_cli.scene import Camera

SAME_PLACE_PX = 0.02  # a text model rounds, and a database holds 32-bit floats
LEVELS_UP = 2  # from sparse/0 or components/1 to the folder with the database


@dataclass(frozen=True, eq=False)
class StoredModel:
    """The mappings are by image id."""

    images_file: Path
    reconstruction: pycolmap.Reconstruction
    names: dict[int, str]
    keypoints: dict[int, np.ndarray]  # (num_keypoints, 2)
    point_ids: dict[int, np.ndarray]  # (num_keypoints,) -1 for none

    def camera(self, camera_id: int) -> Camera:
        own = self.reconstruction.camera(camera_id)
        return Camera(camera_id, own.model_name, own.width, own.height, tuple(own.params.tolist()))

    def camera_id_of(self, image_id: int) -> int:
        return self.reconstruction.image(image_id).camera_id

    def points_at(self, image_id: int, keypoint_idx: np.ndarray) -> np.ndarray:
        """The ids of the points at these keypoints; -1 also for a keypoint or an image that the model lacks."""
        known = np.append(self.point_ids.get(image_id, np.zeros(0, np.int64)), -1)
        return known[np.minimum(keypoint_idx, len(known) - 1)]


def read_stored_model(images_file: Path) -> StoredModel:
    """pycolmap does not check for damage, and it cuts names at spaces."""
    if disagreement := check_model(images_file):
        raise InputError(f"{images_file.parent}: {disagreement}. Get an intact copy, or reconstruct it again.")
    images = read_keypoints(images_file)
    reconstruction = pycolmap.Reconstruction(images_file.parent)
    for record, _ in images:
        reconstruction.image(record.image_id).name = record.name
    return StoredModel(
        images_file,
        reconstruction,
        names={record.image_id: record.name for record, _ in images},
        keypoints={record.image_id: record.keypoints for record, _ in images},
        point_ids={record.image_id: point_ids for record, point_ids in images},
    )


def databases_near(images_file: Path) -> list[Path]:
    """Those that the model may have been made from, the likeliest first."""
    folders = list(images_file.absolute().parents)[: LEVELS_UP + 1]
    found = (sorted(folder.glob("*.db"), key=lambda path: (path.name != "database.db", path)) for folder in folders)
    return [path for paths in found for path in paths if path.is_file()]


def _has_keypoints(database: sqlite3.Connection, image_id: int, name: str, xy: np.ndarray) -> bool:
    """It may have more of them than the model, which then has the first ones or none."""
    query = "SELECT rows, cols, data FROM images JOIN keypoints USING (image_id) WHERE image_id = ? AND name = ?"
    row = database.execute(query, (image_id, name)).fetchone()
    if row is None or row[0] < len(xy):
        return False
    stored = np.frombuffer(row[2] or b"", "<f4").reshape(row[0], row[1])
    return not len(xy) or bool(np.abs(stored[: len(xy), :2] - xy).max() <= SAME_PLACE_PX)


def is_database_of(path: Path, model: StoredModel) -> bool:
    """Whether it has the model's images with their ids and keypoints, and SIFT descriptors."""
    try:
        with opened(path) as database:
            is_sift = "cols = 128 AND type = 0" if "type" in columns_of(database, "descriptors") else "cols = 128"
            if not database.execute(f"SELECT 1 FROM descriptors WHERE rows > 0 AND {is_sift}").fetchone():
                return False
            return all(_has_keypoints(database, i, name, model.keypoints[i]) for i, name in model.names.items())
    except (sqlite3.Error, OSError, ValueError, TypeError):
        return False
