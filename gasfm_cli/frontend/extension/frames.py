"""Rigs and frames for the images that a model lacks.

As in COLMAP's rig configuration, images of one rig form a frame if their names are equal after their cameras' prefixes.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import count, takewhile

import pycolmap

from gasfm_cli.frontend.extension.additions import Additions
from gasfm_cli.io.colmap.stored_model import StoredModel


@dataclass(frozen=True)
class NewFrames:
    rigs: list[pycolmap.Rig]  # one for each camera that is in none of the model's
    frames: list[pycolmap.Frame]  # without poses


def _sensor(camera_id: int) -> pycolmap.sensor_t:
    return pycolmap.sensor_t(pycolmap.SensorType.CAMERA, camera_id)


def _common_prefix(names: Collection[str]) -> str:
    columns = takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    return "".join(letters[0] for letters in columns)


def sensor_prefixes(model: StoredModel) -> dict[int, str]:
    """By camera id, what is left of the names in a frame without the ending that they share."""
    found = defaultdict(list)
    for frame in model.reconstruction.frames.values():
        names = {data.sensor_id.id: model.names[data.id] for data in frame.image_ids if data.id in model.names}
        if len(names) > 1:
            suffix = _common_prefix([name[::-1] for name in names.values()])[::-1]
            for camera_id, name in names.items():
                found[camera_id].append(name.removesuffix(suffix))
    return {camera_id: _common_prefix(prefixes) for camera_id, prefixes in found.items()}


def _free_id(wanted: int, taken: set[int], spare: Iterator[int]) -> int:
    chosen = next(spare) if wanted in taken else wanted
    taken.add(chosen)
    return chosen


def new_frames(additions: Additions, model: StoredModel) -> NewFrames:
    """A frame takes the id of its first image, and a rig that of its camera, unless the model uses that id."""
    rigs = model.reconstruction.rigs
    rig_of = {sensor.id: rig_id for rig_id, rig in rigs.items() for sensor in rig.sensor_ids()}
    rig_ids, frame_ids = set(rigs), set(model.reconstruction.frames)
    spare_rig_ids = count(max([*rig_ids, *additions.camera_ids.values()]) + 1)
    spare_frame_ids = count(max([*frame_ids, *additions.names]) + 1)
    prefixes = sensor_prefixes(model)
    lone_rigs = []
    frames: dict[object, pycolmap.Frame] = {}
    for image_id, name in sorted(additions.names.items()):
        camera_id = additions.camera_ids[image_id]
        if camera_id not in rig_of:
            rig_of[camera_id] = _free_id(camera_id, rig_ids, spare_rig_ids)
            lone_rigs.append(pycolmap.Rig(rig_id=rig_of[camera_id]))
            lone_rigs[-1].add_ref_sensor(_sensor(camera_id))
        has_prefix = camera_id in prefixes and name.startswith(prefixes[camera_id])
        key = (rig_of[camera_id], name.removeprefix(prefixes[camera_id])) if has_prefix else image_id
        if key not in frames:
            frame_id = _free_id(image_id, frame_ids, spare_frame_ids)
            frames[key] = pycolmap.Frame(frame_id=frame_id, rig_id=rig_of[camera_id])
        frames[key].add_data_id(pycolmap.data_t(_sensor(camera_id), image_id))
    return NewFrames(lone_rigs, list(frames.values()))
