"""The database of an extended model: a copy of the old model's, or a new one with the old model's keypoints."""

from __future__ import annotations

import shutil
import sqlite3
from collections.abc import Collection, Iterable
from contextlib import closing
from pathlib import Path

import numpy as np
import pycolmap
import scipy

from gasfm_cli.frontend.database import MatchDatabase, pose_prior
from gasfm_cli.frontend.extension.additions import Additions, as_path
from gasfm_cli.frontend.extension.frames import NewFrames
from gasfm_cli.frontend.features.extractor import Features
from gasfm_cli.frontend.images.catalog import Photo
from gasfm_cli.frontend.matching.matcher import Pair
from gasfm_cli.geometry.unprojection import to_colmap
from gasfm_cli.io.colmap.database import IGNORED_CONFIGS, PAIR_BASE
from gasfm_cli.io.colmap.database_rigs import columns_of
from gasfm_cli.io.colmap.stored_model import StoredModel
from gasfm_cli.scene import Camera

SAME_SPOT_PX = 1.5  # in the reduced photo: a feature so near to a keypoint of the model describes it
DIMENSIONS = 128
RIG_TABLES = ("frame_data", "frames", "rig_sensors", "rigs")
OF_IMAGE = {
    "image_id = ?1": ("keypoints", "descriptors", "pose_priors", "images"),
    "corr_data_id = ?1": ("pose_priors",),
    f"?1 IN (pair_id / {PAIR_BASE}, pair_id % {PAIR_BASE})": ("matches", "two_view_geometries", "inlier_matches"),
}


def _forget_image(database: sqlite3.Connection, image_id: int) -> None:
    for condition, tables in OF_IMAGE.items():
        for table in tables:
            if any(column in condition for column in columns_of(database, table) if column.endswith("_id")):
                database.execute(f"DELETE FROM {table} WHERE {condition}", (image_id,))


def _forget_positions(database: sqlite3.Connection) -> None:
    database.execute("DROP TABLE IF EXISTS pose_priors")
    if "prior_tx" in columns_of(database, "images"):
        database.execute("UPDATE images SET prior_tx = NULL, prior_ty = NULL, prior_tz = NULL")


def copy_database(source: Path, target: Path, model: StoredModel, photos: Iterable[Photo], gps: bool) -> None:
    """Without its rigs and frames, for which the model's will stand.

    Also without the photos that the model lacks and that have changed since, as a retaken one has.
    """
    files = [file for file in (source, Path(f"{source}-wal"), Path(f"{source}-journal")) if file.is_file()]
    written = max(file.stat().st_mtime for file in files)
    for file in files:
        shutil.copyfile(file, f"{target}{file.name.removeprefix(source.name)}")
    changed = {as_path(photo.name) for photo in photos if photo.path.stat().st_ctime > written}
    with closing(sqlite3.connect(target)) as database, database:
        database.execute("PRAGMA secure_delete = ON")
        for image_id, name in database.execute("SELECT image_id, name FROM images").fetchall():
            if image_id not in model.names and as_path(name) in changed:
                _forget_image(database, image_id)
        for table in (table for table in RIG_TABLES if columns_of(database, table)):
            database.execute(f"DELETE FROM {table}")  # pycolmap would rewrite the whole file after deleting
        if not gps:
            _forget_positions(database)


def _scales_and_angles(keypoints: np.ndarray) -> np.ndarray:
    """From any of COLMAP's layouts to that of `Features`."""
    if keypoints.shape[1] == 4:
        return keypoints
    shapes = keypoints[:, 2:].T if keypoints.shape[1] == 6 else np.tile([[1.0], [0], [0], [1]], len(keypoints))
    scales = (np.hypot(shapes[0], shapes[2]) + np.hypot(shapes[1], shapes[3])) / 2
    return np.column_stack([keypoints[:, :2], scales, np.arctan2(shapes[2], shapes[0])]).astype(np.float32)


def after_keypoints(features: Features, xy: np.ndarray, is_observed: np.ndarray) -> Features:
    """The model's keypoints `xy`, and then the features. One at an observed keypoint gives it its descriptor instead.

    The model's other keypoints get descriptors of zeros, which match nothing.
    """
    keypoints = np.column_stack([xy, np.zeros((len(xy), 2))]).astype(np.float32)
    descriptors = np.zeros((len(xy), DIMENSIONS), np.uint8)
    is_further = np.ones(len(features.keypoints), bool)
    if is_observed.any() and is_further.any():
        distances_px, nearest = scipy.spatial.KDTree(xy[is_observed]).query(features.keypoints[:, :2])
        near = np.argsort(distances_px, kind="stable")[: np.sum(distances_px < SAME_SPOT_PX * features.reduction)]
        described, first = np.unique(np.flatnonzero(is_observed)[nearest[near]], return_index=True)
        keypoints[described, 2:] = features.keypoints[near[first], 2:]
        descriptors[described] = features.descriptors[near[first]]
        is_further[near[first]] = False
    return Features(
        np.vstack([keypoints, features.keypoints[is_further]]),
        np.vstack([descriptors, features.descriptors[is_further]]),
        features.reduction,
    )


class ExtensionDatabase(MatchDatabase):
    """Its cameras follow the model as the run goes on, and its rigs and frames at the end."""

    def additions(self, model: StoredModel) -> Additions:
        """The images that it holds beyond the model's, with their cameras as guesses."""
        images = [image for image in self._database.read_all_images() if image.image_id not in model.names]
        cameras = {
            own.camera_id: Camera(
                own.camera_id,
                own.model_name,
                own.width,
                own.height,
                tuple(own.params.tolist()),
                known=own.is_spherical(),
                has_focal_prior=own.has_prior_focal_length,
            )
            for own in self._database.read_all_cameras()
            if not model.reconstruction.exists_camera(own.camera_id)
        }
        names = {image.image_id: image.name for image in images}
        return Additions(names, {image.image_id: image.camera_id for image in images}, cameras)

    def write_images(self, model: StoredModel, additions: Additions) -> None:
        """Add or correct the cameras and the images. A camera keeps its first values while its model is the same."""
        cameras = [*map(model.camera, model.reconstruction.cameras), *additions.cameras.values()]
        camera_ids = {image_id: model.camera_id_of(image_id) for image_id in model.names} | dict(additions.camera_ids)
        with self._access() as database:
            stored_models = self.camera_models()
            for camera in cameras:
                own = to_colmap(camera)
                own.has_prior_focal_length = camera.known or camera.has_focal_prior
                if camera.camera_id not in stored_models:
                    database.write_camera(own, use_camera_id=True)
                elif stored_models[camera.camera_id] != camera.model:
                    database.update_camera(own)
            stored_ids = {image.image_id: image.camera_id for image in database.read_all_images()}
            for image_id, name in {**model.names, **additions.names}.items():
                image = pycolmap.Image(name=name, camera_id=camera_ids[image_id], image_id=image_id)
                if image_id not in stored_ids:
                    database.write_image(image, use_image_id=True)
                elif stored_ids[image_id] != image.camera_id:
                    database.update_image(image)

    def write_frames(self, model: StoredModel, new: NewFrames) -> None:
        """Call this once, before the new images join the model."""
        with self._access() as database:
            for rig in (*model.reconstruction.rigs.values(), *new.rigs):
                database.write_rig(rig, use_rig_id=True)
            for frame in (*model.reconstruction.frames.values(), *new.frames):
                database.write_frame(frame, use_frame_id=True)

    def add_features(self, image_id: int, features: Features, photo: Photo | None) -> None:
        """Of an image that it has, with the photo's position and gravity."""
        descriptors = pycolmap.FeatureDescriptors(pycolmap.FeatureExtractorType.SIFT, features.descriptors)
        with self._access() as database:
            if photo is not None and not database.exists_pose_prior(image_id, False):
                prior = pose_prior(photo, database.read_image(image_id))
                if photo.header.position is not None or prior.has_gravity():
                    database.write_pose_prior(prior, use_pose_prior_id=True)
            write = database.update_keypoints if database.exists_keypoints(image_id) else database.write_keypoints
            write(image_id, features.keypoints)
            database.write_descriptors(image_id, descriptors)

    def described(self, image_id: int) -> tuple[Features, np.ndarray]:
        """The image's features that have a descriptor, and their indices among its keypoints."""
        descriptors = self.descriptors(image_id)
        keypoints = _scales_and_angles(self.keypoints(image_id))[: len(descriptors)]
        kept = np.flatnonzero(keypoints[:, 2] > 0)
        if len(kept) == len(descriptors):
            return Features(keypoints, descriptors), kept
        return Features(keypoints[kept], descriptors[kept]), kept

    def num_descriptors(self, image_id: int) -> int:
        return self._database.num_descriptors_for_image(image_id)

    def verified_pairs(self, image_ids: Collection[int]) -> list[Pair]:
        """Those that have one of these images."""
        pairs = map(pycolmap.pair_id_to_image_pair, self._database.read_two_view_geometry_num_inliers()[0])
        return [pair for pair in pairs if pair[0] in image_ids or pair[1] in image_ids]

    def inliers(self, pair: Pair) -> np.ndarray:
        """(num_inliers, 2), of a pair that has been matched."""
        geometry = self._database.read_two_view_geometry(*pair)
        matches = np.array(geometry.inlier_matches).reshape(-1, 2)
        return matches[:0] if int(geometry.config) in IGNORED_CONFIGS else matches
