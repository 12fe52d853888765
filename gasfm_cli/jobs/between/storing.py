"""Add tracked frames to a model and to its database, so that COLMAP can still use the two together."""

from __future__ import annotations

import copy

import numpy as np
import pycolmap

from gasfm_cli.frontend.database import MatchDatabase
from gasfm_cli.frontend.matching.verification import PairMatches
from gasfm_cli.jobs.between.poses import Anchor, TrackedFrame


def _camera_id(reconstruction: pycolmap.Reconstruction, camera: pycolmap.Camera, image_id: int) -> int:
    """A frame of a zoom, or a stabilised one, gets a camera of its own."""
    if np.array_equal(reconstruction.camera(camera.camera_id).params, camera.params):
        return int(camera.camera_id)
    own = copy.copy(camera)
    own.camera_id = max(reconstruction.num_cameras(), image_id)
    while reconstruction.exists_camera(own.camera_id) or reconstruction.exists_rig(own.camera_id):
        own.camera_id += 1
    reconstruction.add_camera_with_trivial_rig(own)
    return int(own.camera_id)


def _matches(reconstruction: pycolmap.Reconstruction, anchor: Anchor, frame: TrackedFrame, first: int) -> PairMatches:
    """`first` is the index of the frame's first tracked keypoint."""
    _, in_anchor, in_frame = np.intersect1d(anchor.point_ids, frame.point_ids, return_indices=True)
    matches = np.column_stack([anchor.keypoint_idx[in_anchor], first + in_frame]).astype(np.uint32)
    pair = (anchor.photo.image_id, frame.photo.image_id)
    frame_from_anchor = frame.fit.cam_from_world * reconstruction.image(pair[0]).cam_from_world().inverse()
    fundamental = pycolmap.essential_matrix_from_pose(frame_from_anchor)
    if not frame.fit.camera.is_spherical():
        to_rays = [np.linalg.inv(camera.calibration_matrix()) for camera in (anchor.camera, frame.fit.camera)]
        fundamental = to_rays[1].T @ fundamental @ to_rays[0]
    return PairMatches(pair, matches, inliers=matches, fundamental=fundamental, homography=None)


def store_frame(frame: TrackedFrame, reconstruction: pycolmap.Reconstruction, database: MatchDatabase) -> None:
    """The tracked points become the frame's keypoints, after any that it has, and its matches with the keyframes."""
    image_id = frame.photo.image_id
    keypoints = database.add_tracked_points(frame.photo, frame.xy, camera_of=frame.anchors[0].photo.image_id)
    first = len(keypoints) - len(frame.xy)
    image = pycolmap.Image(
        frame.photo.name, keypoints, _camera_id(reconstruction, frame.fit.camera, image_id), image_id
    )
    reconstruction.add_image_with_trivial_frame(image, frame.fit.cam_from_world)
    for keypoint_idx, point_id in enumerate(frame.point_ids.tolist(), first):
        reconstruction.add_observation(point_id, pycolmap.TrackElement(image_id, keypoint_idx))
    unmatched = [anchor for anchor in frame.anchors if database.num_inliers((anchor.photo.image_id, image_id)) is None]
    database.add_matches([_matches(reconstruction, anchor, frame, first) for anchor in unmatched])
