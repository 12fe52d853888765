"""Put the new views into the old COLMAP model. Its cameras, poses, keypoints and points keep their ids and values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pycolmap

from gasfm_cli.frontend.extension.additions import Additions
from gasfm_cli.frontend.extension.frames import NewFrames
from gasfm_cli.geometry.rays import group_by
from gasfm_cli.geometry.unprojection import to_colmap
from gasfm_cli.io.colmap.stored_model import StoredModel
from gasfm_cli.sfm.colmap.reconstruction import GREY
from gasfm_cli.sfm.colmap.stage import MIN_ANGLE_DEG
from gasfm_cli.sfm.extend.checks import has_new_pose, is_new
from gasfm_cli.sfm.model import Model


def with_estimated_cameras(additions: Additions, model: Model, old: StoredModel) -> Additions:
    """With the values that the solver has found. Each view of a zoom gets a camera under a new id."""
    tracks = model.calibration.with_cameras(model.tracks, model.intrinsics)
    shared, own = {}, {}
    for view in np.flatnonzero(has_new_pose(model)).tolist():
        image_id = int(tracks.image_ids[view])
        camera = tracks.cameras[tracks.camera_idx[view]]
        if camera.camera_id != additions.camera_ids[image_id]:
            own[image_id] = camera
        elif camera.camera_id in additions.cameras:
            shared[camera.camera_id] = camera
    return replace(additions, cameras={**additions.cameras, **shared}).with_own_cameras(own, old)


def add_further_keypoints(old: StoredModel, keypoints_of: Callable[[int], np.ndarray], image_ids: list[int]) -> None:
    """An image must have as many keypoints in the model as in its database."""
    for image_id in image_ids:
        further = keypoints_of(image_id)[len(old.keypoints[image_id]) :, :2].astype(float)
        old.reconstruction.image(image_id).points2D.extend(map(pycolmap.Point2D, further))


def add_images(reconstruction: pycolmap.Reconstruction, model: Model, additions: Additions, new: NewFrames) -> None:
    tracks = model.tracks
    view_of = {int(tracks.image_ids[view]): view for view in np.flatnonzero(has_new_pose(model)).tolist()}
    rigs = {rig.rig_id: rig for rig in new.rigs}
    keypoints, poses = tracks.all_keypoints()[0], model.poses.cam_from_world
    for planned in new.frames:
        posed = [data for data in planned.image_ids if data.id in view_of]
        if not posed:
            continue
        sensor = posed[0].sensor_id
        if not reconstruction.exists_camera(sensor.id):
            reconstruction.add_camera(to_colmap(additions.cameras[sensor.id]))
        if not reconstruction.exists_rig(planned.rig_id):
            reconstruction.add_rig(rigs[planned.rig_id])
        frame = pycolmap.Frame(frame_id=planned.frame_id, rig_id=planned.rig_id)
        for data in posed:
            frame.add_data_id(data)
        rig = reconstruction.rig(frame.rig_id)
        sensor_from_rig = None if rig.is_ref_sensor(sensor) else rig.sensor_from_rig(sensor)
        cam_from_world = pycolmap.Rigid3d(poses[view_of[posed[0].id]])
        frame.rig_from_world = sensor_from_rig.inverse() * cam_from_world if sensor_from_rig else cam_from_world
        reconstruction.add_frame(frame)
        for data in posed:
            image = pycolmap.Image(additions.names[data.id], keypoints[view_of[data.id]], data.sensor_id.id, data.id)
            image.frame_id = frame.frame_id
            reconstruction.add_image(image)


def _errors_px(reconstruction: pycolmap.Reconstruction, model: Model, obs: np.ndarray, xyz: np.ndarray) -> np.ndarray:
    """Of the observations `obs` against the points `xyz` (len(obs), 3), through the cameras that are written."""
    tracks = model.tracks
    errors_px = np.full(len(obs), np.inf)
    start, order = group_by(tracks.view[obs], tracks.num_views)
    for view in np.flatnonzero(np.diff(start)).tolist():
        own = order[start[view] : start[view + 1]]
        image = reconstruction.image(int(tracks.image_ids[view]))
        projected = reconstruction.camera(image.camera_id).img_from_cam(image.cam_from_world() * xyz[own])
        errors_px[own] = np.linalg.norm(projected - tracks.xy[obs[own]], axis=1)
    return np.nan_to_num(errors_px, nan=np.inf)


def _old_point_ids(model: Model, old: StoredModel) -> np.ndarray:
    """(num_obs,) -1 for an observation that the old model lacks."""
    keypoint_idx = model.tracks.all_keypoints()[1]
    point_ids = np.full(model.tracks.num_obs, -1)
    for view in np.flatnonzero(~is_new(model)).tolist():
        obs = model.observations.obs_of(view)
        point_ids[obs] = old.points_at(int(model.tracks.image_ids[view]), keypoint_idx[obs])
    return point_ids


def _elements(model: Model, obs: np.ndarray) -> list[pycolmap.TrackElement]:
    image_ids, keypoint_idx = model.tracks.image_ids[model.tracks.view[obs]], model.tracks.all_keypoints()[1][obs]
    return list(map(pycolmap.TrackElement, image_ids.tolist(), keypoint_idx.tolist()))


def _continue_points(
    reconstruction: pycolmap.Reconstruction, model: Model, obs: np.ndarray, point_ids: np.ndarray, max_error_px: float
) -> None:
    """Those of the observations that fit their old point, which does not move."""
    unique_ids, point_idx = np.unique(point_ids, return_inverse=True)
    points = [reconstruction.point3D(point_id) for point_id in unique_ids.tolist()]
    errors_px = _errors_px(reconstruction, model, obs, np.reshape([point.xyz for point in points], (-1, 3))[point_idx])
    fits = errors_px <= max_error_px
    counts = np.bincount(point_idx[fits], minlength=len(points)).tolist()
    sums_px = np.bincount(point_idx[fits], errors_px[fits], len(points)).tolist()
    for point, count, sum_px in zip(points, counts, sums_px, strict=True):
        if count and point.error >= 0:
            length = point.track.length()
            point.error = (length * point.error + sum_px) / (length + count)
    for point_id, element in zip(point_ids[fits].tolist(), _elements(model, obs[fits]), strict=True):
        reconstruction.add_observation(point_id, element)


def _add_points(reconstruction: pycolmap.Reconstruction, model: Model, keep: np.ndarray, max_error_px: float) -> None:
    rays, points = model.observations, model.structure.points[:, :3]
    errors_px = np.full(rays.num_obs, np.inf)
    errors_px[keep] = _errors_px(reconstruction, model, np.flatnonzero(keep), points[rays.track[keep]])
    obs = np.flatnonzero(rays.shared(errors_px <= max_error_px))
    tracks, starts, lengths = np.unique(rays.track[obs], return_index=True, return_counts=True)
    means_px = np.bincount(rays.track[obs], errors_px[obs])[tracks] / lengths
    elements = _elements(model, obs)
    for xyz, start, length, mean_px in zip(points[tracks], starts.tolist(), lengths.tolist(), means_px, strict=True):
        point_id = reconstruction.add_point3D(xyz, pycolmap.Track(elements[start : start + length]), GREY)
        reconstruction.point3D(point_id).error = mean_px


def add_observations(old: StoredModel, model: Model, max_error_px: float) -> None:
    """A track continues an old point that fits it. If it has none, and a new view sees it, it becomes a new point."""
    rays, structure = model.observations, model.structure
    old_ids = _old_point_ids(model, old)
    point_of_track = np.full(rays.num_tracks, -1)
    in_old_point = structure.inliers & (old_ids >= 0)
    point_of_track[rays.track[in_old_point]] = old_ids[in_old_point]
    is_further = structure.inliers & (old_ids < 0)
    has_new_view = np.bincount(rays.track[is_further & is_new(model)[rays.view]], minlength=rays.num_tracks) > 0
    is_further &= has_new_view[rays.track]
    continuing = np.flatnonzero(is_further & (point_of_track >= 0)[rays.track])
    _continue_points(old.reconstruction, model, continuing, point_of_track[rays.track[continuing]], max_error_px)
    is_new_point = (point_of_track < 0) & (structure.parallax_deg >= MIN_ANGLE_DEG)
    _add_points(old.reconstruction, model, is_further & is_new_point[rays.track], max_error_px)
