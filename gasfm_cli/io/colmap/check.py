"""Check a model's files before pycolmap sees them.

Its binary reader goes on past the end of a file, with whatever counts it finds there, until memory runs out.
"""

from __future__ import annotations

import re
import struct
from pathlib import Path

from gasfm_cli.errors import InputError
from gasfm_cli.io.base.cameras import num_params
from gasfm_cli.io.base.limits import cut_short
from gasfm_cli.io.base.text import MAX_PREAMBLE, content_lines, read_text
from gasfm_cli.io.colmap.model import BinaryFile, count_observations

_POSE_BYTES = 56
_POINT = struct.Struct("<43xQ")  # id, position, colour and error, then the length of the track


def _walk_cameras(file: BinaryFile) -> None:
    for _ in range(file.count(24, "cameras")):
        _, model, _, _ = file.take("<IiQQ")
        file.skip(8 * num_params(file.path, model), "a camera's parameters")


def _walk_rigs(file: BinaryFile) -> None:
    for _ in range(file.count(8, "rigs")):
        _, num_sensors = file.take("<II")
        file.require(8 * num_sensors, f"a rig of {num_sensors:,} sensors")
        for sensor in range(num_sensors):
            file.take("<iI")
            if sensor and file.take("<B")[0]:  # the first is the rig's own frame
                file.skip(_POSE_BYTES, "a sensor's pose")


def _walk_frames(file: BinaryFile) -> None:
    for _ in range(file.count(12 + _POSE_BYTES, "frames")):
        (num_images,) = file.take(f"<{8 + _POSE_BYTES}xI")
        file.skip(16 * num_images, f"a frame of {num_images:,} images")


def _walk_points(file: BinaryFile) -> None:
    count = file.count(_POINT.size, "points")
    at, last_start = file.at, len(file.content) - _POINT.size
    for _ in range(count):  # without the file's methods, since there may be millions
        if at > last_start:
            raise cut_short(file.path, f"{count:,} points")
        at += _POINT.size + 8 * _POINT.unpack_from(file.content, at)[0]
    file.skip(at - file.at, f"{count:,} points")


_WALKS = {"cameras": _walk_cameras, "rigs": _walk_rigs, "frames": _walk_frames, "points3D": _walk_points}


def _check_binary(path: Path) -> None:
    file = BinaryFile(path)
    _WALKS[path.stem](file)
    if extra := len(file.content) - file.at:
        raise InputError(f"{path}: is damaged: {extra:,} bytes follow its last record. Get an intact copy.")


def _check_text(path: Path) -> None:
    """Compare the number of lines with the count in COLMAP's comment at the top."""
    text = read_text(path)
    if not text.strip():
        raise InputError(f"{path}: the file is empty, though the model has observations. Get an intact copy.")
    claim = re.search(r"^# Number of (\w+): (\d{1,18})", text[:MAX_PREAMBLE], re.MULTILINE)
    if claim and int(claim[2]) > sum(1 for _ in content_lines(text)):
        raise cut_short(path, f"{int(claim[2]):,} {claim[1]}")


def check_model(images_path: Path) -> str | None:
    """Raises InputError for a file that is damaged. Returns what is wrong if the files only disagree."""
    paths = {stem: path for stem in _WALKS if (path := images_path.with_stem(stem)).is_file()}
    is_binary = images_path.suffix == ".bin"
    if is_binary:
        for path in paths.values():
            if not path.stat().st_size:
                raise InputError(f"{path}: the file is empty. Get an intact copy.")
            _check_binary(path)
    in_images, in_points = count_observations(images_path)  # which also checks the images file
    if not is_binary and in_images:  # a model of poses alone is often written by hand
        for stem, path in paths.items():
            if stem != "points3D" or (in_points or 0) < in_images:
                _check_text(path)
    if in_images == (in_points or 0):
        return None
    points_name = images_path.with_stem("points3D").name
    listed = "is missing" if in_points is None else f"lists {in_points:,}"
    return f"{images_path.name} lists {in_images:,} observations, and {points_name} {listed}"
