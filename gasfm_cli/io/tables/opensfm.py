"""OpenSfM's `tracks.csv`, with the cameras of its `camera_models.json`.

A row is an image, a track, a feature, x and y, then more that depends on the version. The origin is the image's
centre, and the unit is its longer side.
"""

from __future__ import annotations

import re
import struct
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.io import findings
from gasfm_cli.io.base.assemble import assemble, with_findings
from gasfm_cli.io.base.cameras import checked_camera, guessed_camera
from gasfm_cli.io.base.limits import check_size, cut_short
from gasfm_cli.io.base.text import MAX_PREAMBLE, as_number, content_lines, first_line, read_json
from gasfm_cli.io.tables.cells import LabelReader
from gasfm_cli.io.tables.header import DELIMITERS, NUM_SAMPLED_ROWS, Header, split_line
from gasfm_cli.io.tables.table import read_table
from gasfm_cli.scene import Camera, Tracks

MARK = "OPENSFM_TRACKS_VERSION_v"
BINARY_MARK = f"{MARK}102\n".encode()  # OpenDroneMap's
CAMERAS_FILE = "camera_models.json"
_NUM_COLUMNS = {"0": 8, "1": 9, "2": 11}  # by version; the first has no mark
_LENGTHS = struct.Struct("<HH")  # of the image's name and the track's, which follow
_RECORD = struct.Struct("<4xff8x")  # feature, x, y, scale, colour
_MAX_COORDINATE = 1.0  # 0.5, but for undistortion
_FOCAL, _FOCALS = ("focal", "c_x", "c_y"), ("focal_x", "focal_y", "c_x", "c_y")
_MODELS = {  # for each projection, COLMAP's model and the keys of its parameters; a missing one is 0
    "perspective": ("RADIAL", (*_FOCAL, "k1", "k2")),
    "fisheye": ("RADIAL_FISHEYE", (*_FOCAL, "k1", "k2")),
    "simple_radial": ("OPENCV", (*_FOCALS, "k1", "k2", "p1", "p2")),
    "radial": ("OPENCV", (*_FOCALS, "k1", "k2", "p1", "p2")),
    "brown": ("OPENCV", (*_FOCALS, "k1", "k2", "p1", "p2")),
    "fisheye_opencv": ("OPENCV_FISHEYE", (*_FOCALS, "k1", "k2", "k3", "k4")),
    "fisheye62": ("OPENCV_FISHEYE", (*_FOCALS, "k1", "k2", "k3", "k4")),
    "fisheye624": ("OPENCV_FISHEYE", (*_FOCALS, "k1", "k2", "k3", "k4")),
    "spherical": ("EQUIRECTANGULAR", ()),
    "equirectangular": ("EQUIRECTANGULAR", ()),
}


def _is_row(cells: list[str]) -> bool:
    if len(cells) not in _NUM_COLUMNS.values():
        return False
    feature, x, y, *rest = map(as_number, cells[2:])
    colour = rest[:3] if len(cells) == _NUM_COLUMNS["0"] else rest[1:4]
    is_whole = all(value >= 0 and value.is_integer() for value in (feature, *colour))
    return is_whole and abs(x) <= _MAX_COORDINATE and abs(y) <= _MAX_COORDINATE and np.isnan(as_number(cells[0]))


def _header(text: str) -> Header | None:
    """The file has no header, so one is made up from its first rows."""
    lines = list(islice(content_lines(text[: MAX_PREAMBLE - 1]), NUM_SAMPLED_ROWS))
    marked = [number for number, line in lines[:1] if line.startswith(MARK)]
    for delimiter in DELIMITERS:
        rows = [split_line(line, delimiter) for _, line in lines[len(marked) :]]
        fitting = [row for row in rows if _is_row(row)]
        if len(fitting) > len(rows) / 2:  # so that a wrong row is refused with its line
            cells = ("image", "track", "", "x", "y", *["other"] * (len(fitting[0]) - 5))
            return Header(sum(marked), delimiter, cells)
    return None


def is_opensfm(text: str) -> bool:
    return first_line(text).startswith(MARK) or _header(text) is not None


def read_opensfm(path: Path, text: str, camera_option: str | None) -> Tracks:
    line = first_line(text)
    version = line.removeprefix(MARK).strip(DELIMITERS) if line.startswith(MARK) else "0"
    if version not in _NUM_COLUMNS:
        raise InputError(
            f"{path}: gasfm does not read version {version[:20]!r} of OpenSfM's tracks. "
            "Run `opensfm export_colmap`, and pass its database."
        )
    header = _header(text)
    if header is None:
        raise InputError(f"{path}: has OpenSfM's version line, but no tracks below it. Run `opensfm create_tracks`.")
    return _in_pixels(path, read_table(path, text, header), camera_option)


def read_opensfm_binary(path: Path, camera_option: str | None) -> Tracks:
    check_size(path, unpacked_bytes=path.stat().st_size)
    content, at = path.read_bytes(), len(BINARY_MARK)
    images, ids, xy = LabelReader(), LabelReader(), []
    try:
        while at < len(content):
            name_length, id_length = _LENGTHS.unpack_from(content, at)
            at += _LENGTHS.size
            images.add(content[at : at + name_length].decode(errors="backslashreplace"))
            at += name_length
            ids.add(content[at : at + id_length].decode("latin-1"))
            at += id_length
            xy.append(_RECORD.unpack_from(content, at))
            at += _RECORD.size
    except struct.error as error:
        raise cut_short(path, "another observation") from error
    image, track = images.result(), ids.result()
    tracks = assemble(path, image.idx, track.idx, np.array(xy), len(image.values), len(track.values), image.values)
    return _in_pixels(path, tracks, camera_option)


def _camera(path: Path, camera_id: int, entry: dict[str, Any]) -> Camera:
    """A guess, since OpenSfM takes its cameras from EXIF."""
    projection = entry.get("projection_type", "perspective")
    if projection not in _MODELS:
        raise InputError(
            f"{path}: COLMAP has no camera model for the projection {projection!r}. "
            'Choose a model, as in --camera "OPENCV 4000x3000".'
        )
    model, keys = _MODELS[projection]
    width, height = int(entry["width"]), int(entry["height"])
    params = guessed_camera(camera_id, max(width, 1), max(height, 1), model).params
    if keys and entry.get(keys[0]):  # the focal length is 0 where EXIF has none
        centre = {"c_x": width / 2, "c_y": height / 2}
        units = dict.fromkeys((*_FOCAL, *_FOCALS), max(width, height))
        params = tuple(float(entry.get(key, 0)) * units.get(key, 1) + centre.get(key, 0) for key in keys)
    return replace(
        checked_camera(path, camera_id, model, (width, height), params),
        known=not keys,
        has_focal_prior=bool(keys and entry.get(keys[0])),
    )


def _camera_keys(folder: Path, image_names: tuple[str, ...], entries: dict[str, Any]) -> list[str]:
    """Each image's camera. Where there are several, the image's file in `exif/` says which."""
    if len(entries) == 1:
        return [*entries] * len(image_names)
    keys = []
    for exif in (folder / "exif" / f"{name}.exif" for name in image_names):
        key = read_json(exif).get("camera") if exif.is_file() else None
        if key not in entries:
            raise InputError(
                f"{exif}: is missing, or does not say which of the {len(entries)} cameras in {CAMERAS_FILE} took the "
                "image. Run `opensfm extract_metadata`."
            )
        keys.append(key)
    return keys


def _read_cameras(path: Path, image_names: tuple[str, ...]) -> tuple[tuple[Camera, ...], np.ndarray]:
    entries = read_json(path)
    try:
        used, camera_idx = np.unique(_camera_keys(path.parent, image_names, entries), return_inverse=True)
        return tuple(_camera(path, i + 1, entries[key]) for i, key in enumerate(used.tolist())), camera_idx
    except (AttributeError, KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: each camera needs a width, a height and numeric parameters. Correct it.") from error


def _in_pixels(path: Path, tracks: Tracks, camera_option: str | None) -> Tracks:
    """A size in `--camera` overrides the cameras' file. With neither, `--camera` must be in OpenSfM's own unit."""
    cameras_path = path.with_name(CAMERAS_FILE)
    size = re.search(r"[\s,]([1-9]\d{0,6})x([1-9]\d{0,6})\b", camera_option or "")
    if size:
        cameras: tuple[Camera, ...] = (guessed_camera(1, int(size[1]), int(size[2])),)
        camera_idx = tracks.camera_idx
    elif cameras_path.is_file():
        cameras, camera_idx = _read_cameras(cameras_path, tracks.names)
    elif camera_option is not None:
        return tracks
    else:
        raise InputError(
            f"{path}: OpenSfM's coordinates are normalized, and converting them to pixels needs the image size. "
            f'Put {CAMERAS_FILE} beside this file, or give the size, as in --camera "RADIAL 4000x3000".'
        )
    sizes = np.array([(camera.width, camera.height) for camera in cameras])[camera_idx[tracks.view]]
    xy = tracks.xy * sizes.max(axis=1, keepdims=True) + sizes / 2
    finding = findings.OPENSFM_IMAGE_SIZE(source="--camera" if size else CAMERAS_FILE)
    return with_findings(replace(tracks, xy=xy, cameras=cameras, camera_idx=camera_idx), finding)
