"""`--rig`: COLMAP's rig configuration, applied to tracks."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.rigid import compose, invert
from gasfm_cli.io.base.cameras import checked_camera
from gasfm_cli.io.base.text import read_text
from gasfm_cli.scene import Camera, Frames, Rig, Tracks

RIG_OR_PER_IMAGE = "--rig gives each sensor one camera, so it excludes --camera-per-image. Use only one of them."
EXPECTED_LAYOUT = 'Write a list of rigs, each {"cameras": [{"image_prefix": "left/", "ref_sensor": true}, ...]}.'


@dataclass(frozen=True, eq=False)
class Sensor:
    prefix: str  # of its images' names; what follows it names the frame
    is_reference: bool
    sensor_from_rig: np.ndarray | None
    model: str | None
    params: list[float]


def _sensor(entry: dict) -> Sensor:
    pose = None
    if "cam_from_rig_rotation" in entry or "cam_from_rig_translation" in entry:
        wxyz = np.array(entry["cam_from_rig_rotation"], float).reshape(4)
        shift = np.array(entry["cam_from_rig_translation"], float).reshape(3)
        if not (np.isfinite([*wxyz, *shift]).all() and wxyz.any()):
            raise ValueError("a pose is not finite")
        pose = np.column_stack([so3.from_quaternions(wxyz), shift])
    if not isinstance(entry["image_prefix"], str):
        raise ValueError("an image_prefix is not text")
    model = entry.get("camera_model_name")
    params = [float(value) for value in entry["camera_params"]] if model else []
    return Sensor(entry["image_prefix"], bool(entry.get("ref_sensor")), pose, model and str(model), params)


def _relative_to_reference(sensors: list[Sensor]) -> list[Sensor]:
    """The reference first. A rig's frame is that of its reference, but a calibration may give poses in another."""
    reference, *others = sorted(sensors, key=lambda sensor: not sensor.is_reference)
    if reference.sensor_from_rig is None:
        return [reference, *others]
    rig_from_reference = invert(reference.sensor_from_rig)
    rebased = [replace(reference, sensor_from_rig=None)]
    for sensor in others:
        pose = None if sensor.sensor_from_rig is None else compose(sensor.sensor_from_rig, rig_from_reference)
        rebased.append(replace(sensor, sensor_from_rig=pose))
    return rebased


def read_rig_config(path: Path) -> list[list[Sensor]]:
    """Each rig's sensors, the reference first."""
    try:
        rigs = [[_sensor(entry) for entry in rig["cameras"]] for rig in json.loads(read_text(path))]
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        problem = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:100]
        raise InputError(f"{path}: is not a rig configuration: {problem}. {EXPECTED_LAYOUT}") from error
    if not rigs or any(sum(sensor.is_reference for sensor in rig) != 1 for rig in rigs):
        raise InputError(f'{path}: each rig needs exactly one camera with "ref_sensor": true. {EXPECTED_LAYOUT}')
    return [_relative_to_reference(rig) for rig in rigs]


def _camera_of(path: Path, sensor: Sensor, tracks: Tracks, views: np.ndarray) -> Camera:
    if not len(views):
        raise InputError(
            f"{path}: no image's name starts with {sensor.prefix!r} (the first image is {tracks.names[0]!r}). "
            "Correct the image_prefix."
        )
    cameras = [tracks.cameras[i] for i in np.unique(tracks.camera_idx[views])]
    if len({(camera.width, camera.height) for camera in cameras}) > 1:
        raise InputError(
            f"{path}: the images under {sensor.prefix!r} differ in size, so they cannot share a camera. "
            "Give each camera its own image_prefix."
        )
    if sensor.model is None:
        return cameras[0]
    return checked_camera(
        path, cameras[0].camera_id, sensor.model, (cameras[0].width, cameras[0].height), sensor.params
    )


def with_rig_config(tracks: Tracks, path: Path) -> Tracks:
    """Each sensor gets one camera. An image under no prefix is a frame of its own. Earlier rigs are replaced."""
    camera_of: dict[int, Camera] = {}  # by id
    camera_ids = np.full(tracks.num_views, -1)
    rig_ids = np.zeros(tracks.num_views, np.int64)
    frame_keys = list(tracks.names)
    spare_ids = (i for i in count(1) if i not in {camera.camera_id for camera in tracks.cameras})
    rigs: dict[int, Rig] = {}

    def add(camera: Camera, views: np.ndarray) -> int:
        camera = replace(camera, camera_id=next(spare_ids)) if camera.camera_id in camera_of else camera
        camera_of[camera.camera_id], camera_ids[views], rig_ids[views] = camera, camera.camera_id, len(rigs) + 1
        return camera.camera_id

    for sensors in read_rig_config(path):
        poses = {}
        for sensor in sensors:
            views = np.flatnonzero([name.startswith(sensor.prefix) for name in tracks.names])
            if (camera_ids[views] >= 0).any():
                raise InputError(
                    f"{path}: the images under {sensor.prefix!r} are also under another prefix. "
                    "Choose prefixes so that each image matches only one."
                )
            poses[add(_camera_of(path, sensor, tracks, views), views)] = sensor.sensor_from_rig
            for view_idx in views.tolist():
                frame_keys[view_idx] = tracks.names[view_idx].removeprefix(sensor.prefix)
        reference, *others = poses
        rigs[len(rigs) + 1] = Rig(len(rigs) + 1, reference, {camera_id: poses[camera_id] for camera_id in others})
    for camera_idx in np.unique(tracks.camera_idx[camera_ids < 0]).tolist():
        camera_id = add(
            tracks.cameras[camera_idx], np.flatnonzero((camera_ids < 0) & (tracks.camera_idx == camera_idx))
        )
        rigs[len(rigs) + 1] = Rig(len(rigs) + 1, camera_id, {})
    frame_of: dict[tuple[int, str], int] = {}
    frame_ids = [frame_of.setdefault(key, len(frame_of) + 1) for key in zip(rig_ids.tolist(), frame_keys, strict=True)]
    index = {camera_id: i for i, camera_id in enumerate(camera_of)}
    return replace(
        tracks,
        cameras=tuple(camera_of.values()),
        camera_idx=np.array([index[camera_id] for camera_id in camera_ids.tolist()]),
        frames=Frames(rigs, np.array(frame_ids), rig_ids),
    )
