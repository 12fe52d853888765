"""Files of poses alone: nerfstudio's `transforms.json`, and TUM and KITTI trajectories. All hold world_from_cam."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.geometry import rotations as so3
from gasfm_cli.io.base.limits import check_size
from gasfm_cli.io.base.projections import is_rotation
from gasfm_cli.io.base.text import MAX_PREAMBLE, as_number, content_lines, parse_json
from gasfm_cli.scene import Poses, Reference

TRANSFORMS_FILE = "transforms.json"
NERFSTUDIO_NAME = re.compile(r"(?:\./)?images/frame_(\d{5})\.\w+")  # what it renames the photos to, counting from 1
_TUM_VALUES, _KITTI_VALUES = 8, 12
_POSE_KEYS = ("x", "y", "z", "qw", "qx", "qy", "qz")
_MAX_TITLE_LINES = 3  # above the poses, besides comments
_SPREADSHEET_ERROR = re.compile(r"#(?:DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)")  # a failed cell, not a comment
_QUATERNION_TOLERANCE = 0.02  # of its length
_FROM_OPENGL = np.diag([1.0, -1.0, -1.0])  # whose cameras have y up, and look along -z


@dataclass(frozen=True, eq=False)
class Trajectory(Reference):
    """Poses in order, which name no images. The names are their times, or else their numbers from 0."""

    times: np.ndarray | None = None  # (num_views,) in seconds, rising


def _poses(world_from_cam: np.ndarray, centres: np.ndarray) -> Poses:
    return Poses(so3.nearest(world_from_cam).transpose(0, 2, 1), centres)


def is_transforms(text: str) -> bool:
    return text[:MAX_PREAMBLE].lstrip().startswith("{") and '"transform_matrix"' in text


def read_transforms(path: Path, text: str) -> Reference:
    try:
        frames = parse_json(path, text)["frames"]
        names = tuple(str(frame["file_path"]).replace("\\", "/") for frame in frames)
        matrices = np.array([frame["transform_matrix"][:3] for frame in frames], float).reshape(len(frames), 3, 4)
        numbers = [match[1] if (match := NERFSTUDIO_NAME.fullmatch(name)) else i for i, name in enumerate(names, 1)]
        ids = np.array([int(frame.get("colmap_im_id", n)) for frame, n in zip(frames, numbers, strict=True)], np.int64)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"{path}: 'frames' must list a file_path and a 4 x 4 transform_matrix for each image. Correct it."
        ) from error
    check_size(path, len(names))
    with np.errstate(all="ignore"):  # some tools scale the whole matrix
        rotations = matrices[:, :, :3] @ _FROM_OPENGL / np.linalg.norm(matrices[:, :, :1], axis=1, keepdims=True)
    is_pose = is_rotation(rotations) & np.isfinite(matrices).all(axis=(1, 2))
    if not is_pose.all():
        raise InputError(
            f"{path}: the transform_matrix of {names[np.argmin(is_pose)]!r} is not a rigid transform. "
            "Is it transposed or mirrored?"
        )
    if len(set(names)) < len(names):
        raise InputError(f"{path}: a file_path is listed twice. Give each image one pose.")
    return Reference(_poses(rotations, matrices[:, :, 3]), ids, names)


def _words(line: str) -> list[str]:
    """Commas separate the values only where nothing else does, or where a point is the decimal mark."""
    line = line.split("#")[0].replace('"', "")
    words = line.replace(";", " ").split()
    if "." in line or len(words) == 1 or ", " in line:
        return line.replace(";", " ").replace(",", " ").split()
    return words


def _start(text: str) -> tuple[int, int] | None:
    """The line of the first pose, and how many values it has. A line that is mostly numbers is never a title."""
    for number, line in islice(content_lines(text[:MAX_PREAMBLE]), _MAX_TITLE_LINES + 1):
        words = _words(line)
        if np.isfinite([as_number(word) for word in words]).sum() > len(words) / 2:
            return (number, len(words)) if len(words) in (_TUM_VALUES, _KITTI_VALUES) else None
    return None


def is_trajectory(text: str) -> bool:
    return _start(text) is not None


def _tum_columns(preamble: str) -> list[int]:
    """Where the time, x, y, z and the quaternion's w, x, y, z are: in TUM's order, unless a header names another."""
    for line in reversed(preamble.lower().split("\n")):
        keys = [re.sub(r"[\W_]", "", word) for word in _words(line.lstrip("# "))]
        keys = [key[1:] if key in ("tx", "ty", "tz", "px", "py", "pz") else key for key in keys]
        if len(keys) == _TUM_VALUES and set(keys) > set(_POSE_KEYS):
            places = [keys.index(key) for key in _POSE_KEYS]
            return [*(set(range(_TUM_VALUES)) - set(places)), *places]
    return [0, 1, 2, 3, 7, 4, 5, 6]


def read_trajectory(path: Path, text: str) -> Trajectory:
    text = _SPREADSHEET_ERROR.sub("nan", text)
    first, width = _start(text) or (1, _TUM_VALUES)
    numbered = [(number, _words(line)) for number, line in content_lines(text) if number >= first]
    numbered = [(number, words) for number, words in numbered if words]
    lines, values = [number for number, _ in numbered], np.empty((len(numbered), width))
    for i, (number, words) in enumerate(numbered):
        row = [as_number(word) for word in words]
        if len(row) != width or not np.isfinite(row).all():
            raise InputError(f"{path}: line {number}: is not {width} numbers, as each pose must be. Correct the line.")
        values[i] = row
    ids = np.arange(1, len(values) + 1)
    if width == _KITTI_VALUES:
        matrices = values.reshape(-1, 3, 4)
        _check_poses(path, lines, is_rotation(matrices[:, :, :3]), "Write a KITTI pose as a 3 x 4 matrix, row by row")
        return Trajectory(_poses(matrices[:, :, :3], matrices[:, :, 3]), ids, tuple(map(str, range(len(values)))))
    values = values[:, _tum_columns("\n".join(text.split("\n", first - 1)[:-1]))]
    quaternions = values[:, 4:].clip(-2, 2)
    is_unit = np.abs(np.linalg.norm(quaternions, axis=1) - 1) < _QUATERNION_TOLERANCE
    _check_poses(path, lines, is_unit, "Write a TUM pose as: time tx ty tz qx qy qz qw")
    order = np.argsort(values[:, 0], kind="stable")
    poses = _poses(so3.from_quaternions(quaternions), values[:, 1:4])[order]
    times = values[order, 0]
    return Trajectory(poses, ids, tuple(np.format_float_positional(time, trim="-") for time in times), times)


def _check_poses(path: Path, lines: list[int], has_rotation: np.ndarray, layout: str) -> None:
    if not has_rotation.all():
        raise InputError(f"{path}: line {lines[np.argmin(has_rotation)]}: holds no valid rotation. {layout}.")
