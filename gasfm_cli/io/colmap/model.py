"""COLMAP models, binary and text.

pycolmap's reader refuses inconsistent models, cuts names at spaces, trusts the counts in headers,
and hands out observations one object at a time. So the files are parsed here. The images file says
which point each keypoint belongs to; the points file is read only to notice where the two disagree.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.geometry.rotations import from_quaternions
from gasfm_cli.io import findings
from gasfm_cli.io.base.assemble import ImageRecord, assemble_images, with_findings
from gasfm_cli.io.base.cameras import checked_camera, num_params
from gasfm_cli.io.base.limits import check_size, cut_short
from gasfm_cli.io.base.text import checked_name, content_lines, parse_numbers, read_text
from gasfm_cli.scene import Camera, Poses, Reference, Tracks

_KEYPOINT = np.dtype([("xy", "<f8", 2), ("point_id", "<i8")])


@dataclass(frozen=True)
class _Image:
    record: ImageRecord
    pose: tuple[float, ...]  # qw, qx, qy, qz, tx, ty, tz
    point_ids: np.ndarray  # (num_keypoints,)


def find_model(folder: Path) -> Path | None:
    """The images file in `folder`, `folder/0`, `folder/sparse` or `folder/sparse/0`; binary before text."""
    for place in (
        folder,
        folder / "0",
        folder / "sparse",
        folder / "sparse/0",
        *sorted(folder.glob("sparse/*")),
        *sorted(folder.glob("[0-9]*")),
    ):
        for name in ("images.bin", "images.txt"):
            if (place / name).is_file():
                return place / name
    return None


class BinaryFile:
    """Reads a file from front to back, and raises InputError rather than read past its end."""

    def __init__(self, path: Path) -> None:
        check_size(path, unpacked_bytes=path.stat().st_size)
        self.path, self.content, self.at = path, path.read_bytes(), 0

    def require(self, size: int, expected: str) -> None:
        if size > len(self.content) - self.at:
            raise cut_short(self.path, expected)

    def take(self, layout: str) -> tuple[Any, ...]:
        self.require(struct.calcsize(layout), "another record")
        self.at += struct.calcsize(layout)
        return struct.unpack_from(layout, self.content, self.at - struct.calcsize(layout))

    def skip(self, size: int, expected: str) -> None:
        self.require(size, expected)
        self.at += size

    def count(self, min_size: int, what: str) -> int:
        (count,) = self.take("<Q")
        self.require(count * min_size, f"{count:,} {what}")
        return int(count)


def _binary_cameras(path: Path) -> list[Camera]:
    file, cameras = BinaryFile(path), []
    for _ in range(file.count(40, "cameras")):
        camera_id, model, width, height = file.take("<IiQQ")
        cameras.append(
            checked_camera(path, camera_id, model, (width, height), file.take(f"<{num_params(path, model)}d"))
        )
    return cameras


def _binary_images(path: Path) -> list[_Image]:
    file, images = BinaryFile(path), []
    count = file.count(73, "images")
    check_size(path, count)
    for _ in range(count):
        image_id, *pose, camera_id = file.take("<I7dI")
        end = file.content.find(b"\0", file.at)
        name = file.take(f"{(end if end >= 0 else len(file.content)) - file.at}sx")[0].decode(errors="backslashreplace")
        keypoints = np.frombuffer(file.content, _KEYPOINT, file.count(_KEYPOINT.itemsize, "keypoints"), file.at)
        file.at += keypoints.nbytes
        images.append(
            _Image(ImageRecord(image_id, name, camera_id, keypoints["xy"].copy()), tuple(pose), keypoints["point_id"])
        )
    return images


def _lines(path: Path, encoding: str | None) -> Iterator[tuple[int, str]]:
    return content_lines(read_text(path, encoding))


def _numbers(path: Path, number: int, text: str, whole: slice | list[int]) -> np.ndarray:
    """COLMAP writes numbers in the user's locale at times, so a comma within a number is its decimal mark."""
    try:
        text = text.split("#")[0]
        values = parse_numbers(text.replace(", ", " ") if "." in text else text.replace(", ", " ").replace(",", "."))
        if not (values[whole] == np.round(values[whole])).all() or not np.isfinite(values[whole]).all():
            raise ValueError("an id is not a whole number")
    except (ValueError, IndexError) as error:
        detail = error if isinstance(error, ValueError) else "it has too few values"
        raise InputError(
            f"{path}: line {number}: {detail}. Correct the line, or start it with # if it is a comment."
        ) from error
    return values


def _text_cameras(path: Path, encoding: str | None) -> list[Camera]:
    cameras = []
    for number, line in _lines(path, encoding):
        words = line.split()
        values = _numbers(path, number, " ".join(words[:1] + words[2:]), [0, 1, 2])
        size = values[1:3].astype(int).tolist()
        cameras.append(checked_camera(f"{path}: line {number}", int(values[0]), words[1], size, values[3:].tolist()))
    return cameras


def _is_pose_line(line: str) -> bool:
    """A pose line ends in a name. A keypoint line is triples of numbers, each ending in a whole one."""
    words = line.split("#")[0].split(None, 12)
    if len(words) != 10 and len(words) != 11:
        try:
            parse_numbers(" ".join(words[9:12]).replace(",", "."))
        except ValueError:
            return True
        return False
    return True


def _text_images(path: Path, encoding: str | None) -> list[_Image]:
    images: list[_Image] = []
    expects_pose = True
    for number, line in _lines(path, encoding):
        if expects_pose or _is_pose_line(line):  # editors drop the empty line of an image with no keypoints
            words = line.split(None, 9)
            values = _numbers(path, number, " ".join(words[:9]), [0, 8])
            name = checked_name(path, number, "".join(words[9:]))
            record = ImageRecord(int(values[0]), name, int(values[8]), np.zeros((0, 2)))
            images.append(_Image(record, tuple(values[1:8]), np.zeros(0, np.int64)))
            check_size(path, len(images))
            expects_pose = False
            continue
        values = _numbers(path, number, line, slice(2, None, 3))
        if len(values) % 3:
            raise InputError(
                f"{path}: line {number}: has {len(values)} values, but each keypoint needs three: X, Y and POINT3D_ID. "
                "Complete the line, or export the model again."
            )
        record = replace(images[-1].record, keypoints=values.reshape(-1, 3)[:, :2].copy())
        images[-1] = _Image(record, images[-1].pose, np.where(values[2::3] < 2**63, values[2::3], -1).astype(np.int64))
        expects_pose = True
    return images


def _images(path: Path, encoding: str | None) -> list[_Image]:
    images = _binary_images(path) if path.suffix == ".bin" else _text_images(path, encoding)
    return sorted(images, key=lambda image: image.record.image_id)


def _count_in_points(path: Path, encoding: str | None) -> int | None:
    """How many observations the points file lists."""
    if not path.is_file():
        return None
    if path.suffix == ".txt":
        return sum(max(len(line.split()) - 8, 0) // 2 for _, line in _lines(path, encoding))
    with path.open("rb") as file:
        return max(path.stat().st_size - 8 - 51 * int.from_bytes(file.read(8), "little"), 0) // 8


def count_observations(images_path: Path) -> tuple[int, int | None]:
    """How many observations the images file lists, and how many the points file does, if there is one."""
    in_images = sum(int((image.point_ids >= 0).sum()) for image in _images(images_path, None))
    return in_images, _count_in_points(images_path.with_stem("points3D"), None)


def read_model(images_path: Path, encoding: str | None = None) -> Tracks:
    cameras_path, points_path = images_path.with_stem("cameras"), images_path.with_stem("points3D")
    if not cameras_path.is_file():
        raise InputError(f"{cameras_path}: is missing. Put it beside {images_path.name}, or export the model again.")
    cameras = _binary_cameras(cameras_path) if images_path.suffix == ".bin" else _text_cameras(cameras_path, encoding)
    images, listed = _images(images_path, encoding), _count_in_points(points_path, encoding)
    point_ids = np.concatenate([image.point_ids for image in images] or [np.zeros(0, np.int64)])
    found = int((point_ids >= 0).sum())
    if not found and listed:
        raise InputError(
            f"{images_path}: lists no tracked keypoints, though {points_path.name} lists {listed:,} observations, so "
            "the tracks have no pixel positions. Export the whole model again with `colmap model_converter`."
        )
    if not found:
        raise InputError(
            f"{images_path.parent}: the model has no tracks, only {len(images)} poses. Run `colmap feature_extractor` "
            "and a matcher and pass the database, or add tracks with `colmap point_triangulator`."
        )
    if not (np.diff(np.sort(point_ids[point_ids >= 0])) == 0).any():
        raise InputError(
            f"{images_path.parent}: the model is inconsistent: each of its {found:,} points has a single observation, "
            "so there are no tracks. Export it again with whole tracks, or pass the database."
        )
    tracks = assemble_images(images_path, cameras, [image.record for image in images], point_ids)
    if listed in (None, found):
        return tracks
    finding = findings.MODEL_FILES_DISAGREE(
        points_file=points_path.name, in_points=listed, images_file=images_path.name, in_images=found
    )
    return with_findings(tracks, finding)


def read_keypoints(images_path: Path) -> list[tuple[ImageRecord, np.ndarray]]:
    """Each image, with the id of the point at each of its keypoints; -1 for none."""
    return [(image.record, image.point_ids) for image in _images(images_path, None)]


def read_model_reference(images_path: Path, encoding: str | None = None) -> Reference:
    images = _images(images_path, encoding)
    poses = np.array([image.pose for image in images]).reshape(-1, 7)
    with np.errstate(all="ignore"):  # a pose that is not finite, or has a zero quaternion, counts as none
        matrices = np.concatenate([from_quaternions(poses[:, :4]), poses[:, 4:, None]], axis=2)
    ids = np.array([image.record.image_id for image in images], np.int64)
    return Reference(Poses.from_matrices(matrices), ids, tuple(image.record.name for image in images))
