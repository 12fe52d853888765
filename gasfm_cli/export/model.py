"""The model that goes with the exported images: pinhole cameras in an upright world."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pycolmap

from gasfm_cli.export.pinhole import Pinhole
from gasfm_cli.export.upright import up_direction, upright_from_world
from gasfm_cli.io.colmap.ply import is_far_from_origin


@dataclass(frozen=True)
class ExportedImage:
    image_id: int  # in the model
    export_id: int  # the same, except for the further views of a panorama
    name: str  # in `images/`
    camera_id: int  # of the pinhole
    pinhole: Pinhole


def _observations(image: pycolmap.Image, camera: pycolmap.Camera, pinhole: Pinhole) -> tuple[np.ndarray, list[int]]:
    """The observations inside the cropped image: their pixels (num_obs, 2), and their points' ids."""
    seen = image.get_observation_points2D()
    to_photo = np.divide((pinhole.lens.width, pinhole.lens.height), (camera.width, camera.height))
    xy = pinhole.from_original(np.array([point.xy for point in seen]).reshape(-1, 2) * to_photo)
    inside = np.isfinite(xy[:, 0])
    return xy[inside], [point.point3D_id for point, kept in zip(seen, inside, strict=True) if kept]


def _upright_poses(model: pycolmap.Reconstruction, images: Sequence[ExportedImage]) -> np.ndarray:
    """(num_images, 3, 4) cam_from_world of the pinholes, in the model's world."""
    return np.array(
        [
            target.pinhole.upright_from_original @ model.image(target.image_id).cam_from_world().matrix()
            for target in images
        ]
    )


def world_for_trainers(
    model: pycolmap.Reconstruction, images: Sequence[ExportedImage], wanted_up: np.ndarray
) -> pycolmap.Rigid3d:
    """The motion that stands the scene upright. It moves the origin only if that is too far away for 32-bit floats."""
    rotation = upright_from_world(up_direction(_upright_poses(model, images)[:, :, :3]), wanted_up)
    centres = np.array([model.image(target.image_id).projection_center() for target in images])
    translation = -rotation @ np.median(centres, axis=0) if is_far_from_origin(centres) else np.zeros(3)
    return pycolmap.Rigid3d(np.column_stack([rotation, translation]))


def pinhole_model(
    model: pycolmap.Reconstruction, images: Sequence[ExportedImage], export_from_model: pycolmap.Rigid3d
) -> pycolmap.Reconstruction:
    """A point is dropped if cropping leaves it fewer than two observations."""
    exported = pycolmap.Reconstruction()
    tracks: dict[int, pycolmap.Track] = defaultdict(pycolmap.Track)
    poses = _upright_poses(model, images) @ np.vstack([export_from_model.inverse().matrix(), [0, 0, 0, 1]])
    for target, cam_from_world in zip(images, poses, strict=True):
        if not exported.exists_camera(target.camera_id):
            exported.add_camera_with_trivial_rig(target.pinhole.camera(target.camera_id))
        original = model.image(target.image_id)
        xy, point_ids = _observations(original, model.camera(original.camera_id), target.pinhole)
        image = pycolmap.Image(target.name, xy, target.camera_id, target.export_id)
        exported.add_image_with_trivial_frame(image, pycolmap.Rigid3d(cam_from_world))
        for keypoint_idx, point_id in enumerate(point_ids):
            tracks[point_id].add_element(target.export_id, keypoint_idx)
    for point_id, track in sorted(tracks.items()):
        if track.length() >= 2:
            point = model.point3D(point_id)
            exported.add_point3D(export_from_model * point.xyz, track, point.color)
    exported.update_point_3d_errors()
    return exported
