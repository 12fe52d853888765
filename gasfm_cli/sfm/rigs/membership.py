"""Take out of their rigs the cameras whose place on them cannot be found, so that the rest can still be tied."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from gasfm_cli.geometry.rigid import compose, invert
from gasfm_cli.scene import Frames, Rig, Tracks
from gasfm_cli.sfm.rigs.layout import MIN_BASELINE


def _camera_ids(tracks: Tracks) -> np.ndarray:  # (num_views,)
    return np.array([camera.camera_id for camera in tracks.cameras])[tracks.camera_idx]


def _sensor_poses(rig: Rig) -> dict[int, np.ndarray | None]:
    return {rig.ref_camera_id: np.eye(3, 4), **rig.others}


def unplaceable_cameras(tracks: Tracks, frames: Frames, is_posed: np.ndarray, has_scale: bool) -> set[int]:
    """The ids of the cameras whose known sensor_from_rig is of no use in a model with these posed views.

    A known pose places a camera only against another known one that has posed views, and a distance needs a scale.
    """
    posed_ids = _camera_ids(tracks)[is_posed]
    unplaceable = set()
    for rig_id in np.unique(frames.rig_ids[is_posed]).tolist():
        poses = _sensor_poses(frames.rigs[rig_id])
        centres = {camera_id: invert(pose)[:, 3] for camera_id, pose in poses.items() if pose is not None}
        anchor = max(centres, key=lambda camera_id: np.count_nonzero(posed_ids == camera_id))
        if anchor not in posed_ids:
            unplaceable |= set(centres)
        elif not has_scale:
            unplaceable |= {
                i for i, centre in centres.items() if np.linalg.norm(centre - centres[anchor]) > MIN_BASELINE
            }
    return unplaceable


def _rig_of(rig: Rig, camera_ids: list[int], posed_ids: np.ndarray) -> Rig:
    """The rig with only these cameras. If its reference is not among them, a known or else a posed one takes over."""
    poses = _sensor_poses(rig)
    reference = rig.ref_camera_id
    if reference not in camera_ids:
        reference = max(camera_ids, key=lambda i: (poses[i] is not None, np.count_nonzero(posed_ids == i)))
    origin = poses[reference]
    others = {}
    for camera_id in camera_ids:
        pose = poses[camera_id]
        if camera_id != reference:
            others[camera_id] = None if pose is None or origin is None else compose(pose, invert(origin))
    return Rig(rig.rig_id, reference, others)


def with_cameras_detached(tracks: Tracks, detached: Collection[int], is_posed: np.ndarray) -> Tracks:
    """Each of these cameras gets a rig of its own, and each of its images a frame."""
    frames = tracks.frames
    if frames is None or not detached:
        return tracks
    camera_ids = _camera_ids(tracks)
    rigs = {}
    for rig in frames.rigs.values():
        if kept := [camera_id for camera_id in _sensor_poses(rig) if camera_id not in detached]:
            rigs[rig.rig_id] = _rig_of(rig, kept, camera_ids[is_posed])
    rig_ids = frames.rig_ids.copy()
    for rig_id, camera_id in enumerate(sorted(detached), start=max(frames.rigs) + 1):
        rigs[rig_id] = Rig(rig_id, camera_id, {})
        rig_ids[camera_ids == camera_id] = rig_id
    is_moved = rig_ids != frames.rig_ids
    frame_ids = np.where(is_moved, frames.frame_ids.max() + np.cumsum(is_moved), frames.frame_ids)
    return replace(tracks, frames=Frames(rigs, frame_ids, rig_ids))
