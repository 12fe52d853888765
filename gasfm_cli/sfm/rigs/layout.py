"""How the views sit on their rigs: from the input, from the poses, and back."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.camera.intrinsics import RigLayout
from gasfm_cli.geometry.rigid import compose, invert
from gasfm_cli.scene import Poses, Tracks

MIN_BASELINE = 1e-9  # in the rig's unit; cameras that are closer share their centre, up to rounding


def rig_layout_of(tracks: Tracks) -> RigLayout | None:
    """With NaN for an unknown sensor_from_rig. None unless some rig has several cameras. A sensor is a camera."""
    frames = tracks.usable_frames()
    if frames is None or not frames.has_several_cameras:
        return None
    poses = {}
    for rig in frames.rigs.values():
        poses[rig.ref_camera_id] = np.eye(3, 4)
        poses |= {
            camera_id: np.full((3, 4), np.nan) if pose is None else pose for camera_id, pose in rig.others.items()
        }
    sensor_from_rig = np.array([poses[camera.camera_id] for camera in tracks.cameras])
    frame = np.unique(frames.frame_ids, return_inverse=True)[1]
    return RigLayout(frame, tracks.camera_idx, sensor_from_rig, np.isnan(sensor_from_rig[:, 0, 0]))


def frame_poses(rig_layout: RigLayout, poses: Poses, support: np.ndarray) -> np.ndarray:
    """rig_from_world (num_frames, 3, 4), from each frame's best supported view; NaN where it has none."""
    each = compose(invert(rig_layout.sensor_from_rig)[rig_layout.sensor], poses.cam_from_world)
    order = np.argsort(support)
    order = order[np.isfinite(each[order, 0, 3])]
    frames = np.full((rig_layout.frame.max() + 1, 3, 4), np.nan)
    frames[rig_layout.frame[order]] = each[order]
    return frames


def metric_scale(rig_layout: RigLayout, poses: Poses) -> float | None:
    """The factor that gives the known baselines their length."""
    offsets = invert(rig_layout.sensor_from_rig)[rig_layout.sensor, :, 3]
    views = np.flatnonzero(poses.registered & np.isfinite(offsets[:, 0]))
    views = views[np.argsort(rig_layout.frame[views], kind="stable")]
    a, b = views[:-1], views[1:]
    known, own = (np.linalg.norm(places[a] - places[b], axis=1) for places in (offsets, poses.centres))
    usable = (rig_layout.frame[a] == rig_layout.frame[b]) & (known > MIN_BASELINE) & (own > 0)
    return float(np.median(known[usable] / own[usable])) if usable.any() else None


def with_estimated_sensors(rig_layout: RigLayout, poses: Poses, support: np.ndarray) -> RigLayout:
    """Each unknown sensor_from_rig as the median over the frames that have a pose without it."""
    for _ in range(rig_layout.is_free.sum()):
        relative = compose(poses.cam_from_world, invert(frame_poses(rig_layout, poses, support))[rig_layout.frame])
        estimated = rig_layout.sensor_from_rig.copy()
        for sensor in np.flatnonzero(np.isnan(estimated[:, 0, 0])).tolist():
            own = relative[(rig_layout.sensor == sensor) & np.isfinite(relative[:, 0, 3])]
            if len(own):
                middle = np.median(own, axis=0)
                estimated[sensor] = np.column_stack([so3.nearest(middle[:, :3]), middle[:, 3]])
        rig_layout = replace(rig_layout, sensor_from_rig=estimated)
    return rig_layout


def with_sensor_poses(tracks: Tracks, rig_layout: RigLayout | None) -> Tracks:
    """With the estimated sensor_from_rig in the rigs."""
    if rig_layout is None or tracks.frames is None:
        return tracks
    poses = {camera.camera_id: pose for camera, pose in zip(tracks.cameras, rig_layout.sensor_from_rig, strict=True)}
    rigs = {
        rig_id: replace(rig, others={camera_id: poses.get(camera_id, pose) for camera_id, pose in rig.others.items()})
        for rig_id, rig in tracks.frames.rigs.items()
    }
    return replace(tracks, frames=replace(tracks.frames, rigs=rigs))
