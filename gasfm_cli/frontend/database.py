"""The COLMAP database that features and matches go into, and from which a stopped run resumes."""

from __future__ import annotations

import shutil
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pycolmap

from gasfm_cli.errors import InputError
from gasfm_cli.frontend.cameras import initial_camera
from gasfm_cli.frontend.database_schema import make_portable, prepare_for_pycolmap
from gasfm_cli.frontend.features.extractor import Features
from gasfm_cli.frontend.images.catalog import Photo
from gasfm_cli.frontend.matching.matcher import Pair
from gasfm_cli.frontend.matching.verification import PairMatches
from gasfm_cli.geometry.unprojection import to_colmap
from gasfm_cli.scene import Camera

Configuration = pycolmap.TwoViewGeometryConfiguration


def pose_prior(photo: Photo, image: pycolmap.Image) -> pycolmap.PosePrior:
    prior = pycolmap.PosePrior(pose_prior_id=photo.image_id, corr_data_id=image.data_id)
    position = photo.header.position
    if position is not None:  # a height that EXIF lacks is NaN
        prior.position = np.array(position)
        prior.coordinate_system = pycolmap.PosePriorCoordinateSystem.WGS84
        if photo.header.position_sigma is not None:
            prior.position_covariance = np.diag(np.square(photo.header.position_sigma))
    if photo.header.orientation.tagged:
        prior.gravity = np.array(photo.header.orientation.down)
    return prior


def _geometry(result: PairMatches) -> pycolmap.TwoViewGeometry:
    geometry = pycolmap.TwoViewGeometry()
    if len(result.inliers):
        geometry.config = Configuration.UNCALIBRATED if result.homography is None else Configuration.PLANAR_OR_PANORAMIC
        geometry.inlier_matches = result.inliers
        geometry.F = result.fundamental
        geometry.H = result.homography
    return geometry


@contextmanager
def _errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, sqlite3.Error) as error:
        raise InputError(
            f"{path}: cannot be written. Free some space and run the same command again, "
            f"or delete {path.parent} to start afresh."
        ) from error


class MatchDatabase:
    """A photo counts as done once it has descriptors, and a pair once it has a geometry; these are written last.

    What comes before them may already be there. Transactions would not help: pycolmap commits one that Ctrl-C has cut
    short, and aborts the process where the disk is full.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        with _errors(self._path):
            prepare_for_pycolmap(path)
            self._database = pycolmap.Database.open(path)

    def close(self) -> None:
        """Leave the file so that older versions of COLMAP open it too."""
        self._close_pycolmap()
        with _errors(self._path):
            make_portable(self._path)
        self._require_empty_log()

    def _close_pycolmap(self) -> None:
        with self._access() as database:
            database.close()
        self._require_empty_log()

    def _require_empty_log(self) -> None:
        with _errors(self._path):
            log = Path(f"{self._path}-wal")
            if log.exists() and log.stat().st_size:  # SQLite does not report this failure
                raise RuntimeError("the log was not moved into the database")

    def flushed(self) -> Path:
        """The file, with all that was waiting in SQLite's log moved into it."""
        self._close_pycolmap()
        with _errors(self._path):
            self._database = pycolmap.Database.open(self._path)
        return self._path

    def copy_to(self, path: Path) -> None:
        shutil.copyfile(self.flushed(), path)

    @contextmanager
    def _access(self) -> Iterator[pycolmap.Database]:
        with _errors(self._path):
            yield self._database

    def has_features(self, image_id: int) -> bool:
        return self._database.exists_descriptors(image_id)

    def add_photo(
        self, photo: Photo, camera_id: int, features: Features, descriptor_type: pycolmap.FeatureExtractorType
    ) -> None:
        scene = pycolmap.Reconstruction()  # makes the rig and the frame that go with a lone camera
        camera = initial_camera(photo, camera_id)
        scene.add_camera_with_trivial_rig(camera)
        scene.add_image_with_trivial_frame(
            pycolmap.Image(name=photo.name, camera_id=camera_id, image_id=photo.image_id)
        )
        image = scene.image(photo.image_id)
        prior = pose_prior(photo, image)
        descriptors = pycolmap.FeatureDescriptors(descriptor_type, features.descriptors)
        with self._access() as database:
            if not database.exists_camera(camera_id):
                database.write_camera(camera, use_camera_id=True)
            if not database.exists_rig(camera_id):
                database.write_rig(scene.rig(camera_id), use_rig_id=True)
            if not database.exists_frame(photo.image_id):
                database.write_frame(scene.frame(photo.image_id), use_frame_id=True)
            if not database.exists_image(photo.image_id):
                database.write_image(image, use_image_id=True)
            has_prior = photo.header.position is not None or prior.has_gravity()
            if has_prior and not database.exists_pose_prior(photo.image_id, False):
                database.write_pose_prior(prior, use_pose_prior_id=True)
            if not database.exists_keypoints(photo.image_id):
                database.write_keypoints(photo.image_id, features.keypoints)
            database.write_descriptors(photo.image_id, descriptors)

    def add_tracked_points(self, photo: Photo, xy: np.ndarray, camera_of: int) -> np.ndarray:
        """Append keypoints that have no descriptors, and return all the photo's keypoints (num_keypoints, 2).

        A photo that is new here gets the camera of the image with the id `camera_of`.
        """
        keypoints = np.column_stack([xy, np.ones(len(xy)), np.zeros(len(xy))]).astype(np.float32)
        with self._access() as database:
            if self.has_features(photo.image_id):
                keypoints = np.vstack([self.keypoints(photo.image_id), keypoints])
                database.update_keypoints(photo.image_id, keypoints)
            else:
                features = Features(keypoints, np.zeros((0, 128), np.uint8), reduction=1.0)
                camera_id = database.read_image(camera_of).camera_id
                self.add_photo(photo, camera_id, features, pycolmap.FeatureExtractorType.UNDEFINED)
        return keypoints[:, :2]

    def replace_features(self, features: Mapping[int, Features]) -> None:
        """By image id. With SQLite itself, since pycolmap cannot update descriptors."""
        self._close_pycolmap()
        with _errors(self._path):
            with closing(sqlite3.connect(self._path)) as connection, connection:
                for image_id, own in features.items():
                    for table, values in (("keypoints", own.keypoints.astype("<f4")), ("descriptors", own.descriptors)):
                        query = f"UPDATE {table} SET rows = ?, cols = ?, data = ? WHERE image_id = ?"
                        connection.execute(query, (*values.shape, values.tobytes(), image_id))
            self._database = pycolmap.Database.open(self._path)

    def num_features(self, image_id: int) -> int:
        return self._database.num_keypoints_for_image(image_id)

    def keypoints(self, image_id: int) -> np.ndarray:
        return np.array(self._database.read_keypoints(image_id))

    def move_keypoints(self, image_id: int, xy: np.ndarray) -> None:
        """To `xy` (num_keypoints, 2). They keep their order, scales and angles."""
        keypoints = self.keypoints(image_id)
        keypoints[:, :2] = xy
        with self._access() as database:
            database.update_keypoints(image_id, keypoints)

    def descriptors(self, image_id: int) -> np.ndarray:
        return np.array(self._database.read_descriptors(image_id).data)

    def num_inliers(self, pair: Pair) -> int | None:
        """None if the pair has not been matched."""
        if not self._database.exists_two_view_geometry(*pair):
            return None
        return len(self._database.read_two_view_geometry(*pair).inlier_matches)

    def add_matches(self, results: Sequence[PairMatches]) -> None:
        with self._access() as database:
            for result in results:
                if not database.exists_matches(*result.pair):
                    database.write_matches(*result.pair, result.matches)
                database.write_two_view_geometry(*result.pair, _geometry(result))

    def pair_matches(self, pair: Pair) -> PairMatches:
        """Without the pair's geometry. It has no matches if it has not been matched."""
        matches = self._database.read_matches(*pair)
        return PairMatches(
            pair, np.array(matches), np.array(self._database.read_two_view_geometry(*pair).inlier_matches)
        )

    def verified_matches(self) -> dict[Pair, PairMatches]:
        """Those of each pair that has inliers, with its geometry."""
        verified = {}
        for pair_id, geometry in zip(*self._database.read_two_view_geometries(), strict=True):
            if len(geometry.inlier_matches):
                pair = pycolmap.pair_id_to_image_pair(pair_id)
                verified[pair] = replace(self.pair_matches(pair), fundamental=geometry.F, homography=geometry.H)
        return verified

    def replace_matches(self, results: Sequence[PairMatches]) -> None:
        with self._access() as database:
            for result in results:
                database.delete_matches(*result.pair)
                database.delete_two_view_geometry(*result.pair)
        self.add_matches(results)

    def camera_models(self) -> dict[int, str]:
        return {camera.camera_id: camera.model_name for camera in self._database.read_all_cameras()}

    def replace_cameras(self, cameras: Sequence[Camera]) -> None:
        with self._access() as database:
            for camera in cameras:
                stored = to_colmap(camera)
                stored.has_prior_focal_length = camera.known or camera.has_focal_prior
                database.update_camera(stored)

    def split_cameras(self, model: pycolmap.Reconstruction) -> None:
        """Give each image the camera of its own that it has in the model, since COLMAP needs the two to agree.

        The cameras that come from one start alike, so that gasfm estimates them as one if it reads this database.
        """
        with self._access() as database:
            starts: dict[int, pycolmap.Camera] = {}
            for image_id in sorted(model.reg_image_ids()):
                stored, own = database.read_image(image_id), model.image(image_id)
                if database.exists_camera(own.camera_id):
                    continue
                shared = database.read_camera(stored.camera_id)
                estimated = model.camera(own.camera_id)
                start = starts.setdefault(shared.camera_id, shared if shared.model == estimated.model else estimated)
                camera = pycolmap.Camera(start.todict())
                camera.camera_id = own.camera_id
                frame = model.frame(own.frame_id)
                database.write_camera(camera, use_camera_id=True)
                database.write_rig(model.rig(frame.rig_id), use_rig_id=True)
                database.update_frame(frame)
                database.update_image(pycolmap.Image(name=stored.name, camera_id=own.camera_id, image_id=image_id))

    def reset_cameras(self, photos: Sequence[Photo], camera_ids: dict[int, int]) -> None:
        """To their initial intrinsics, since an earlier run may have replaced them."""
        with self._access() as database:
            for camera_id, photo in {camera_ids[photo.image_id]: photo for photo in photos}.items():
                database.update_camera(initial_camera(photo, camera_id))
