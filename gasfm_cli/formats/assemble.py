"""The one place where a reader's arrays are checked and become Tracks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.formats.cameras import guessed_camera, size_around
from gasfm_cli.formats.limits import MAX_PIXEL, check_size
from gasfm_cli.geometry.rays import group_by
from gasfm_cli.scene import Camera, Tracks, placeholder_name


@dataclass(frozen=True)
class ImageRecord:
    """An image of a COLMAP model or database."""

    image_id: int
    name: str
    camera_id: int
    keypoints: np.ndarray  # (num_keypoints, 2)


def _check_names(path: Path, names: Sequence[str], num_views: int) -> None:
    if len(names) != num_views:
        raise InputError(f"{path}: has {len(names)} names for {num_views} views. Give one name per view.")
    for name, count in Counter(names).items():
        if count > 1 or not name or any(char < " " or "\ud800" <= char <= "\udfff" for char in name):
            problem = "is used twice" if count > 1 else "is empty or has control characters"
            raise InputError(f"{path}: the image name {name!r} {problem}. Give each image a name of its own.")


def assemble(
    path: Path,
    view: np.ndarray,
    track: np.ndarray,
    xy: np.ndarray,
    num_views: int,
    num_tracks: int,
    names: Sequence[str] | None = None,
    keypoint_idx: np.ndarray | None = None,
) -> Tracks:
    """Sorted tracks with one guessed camera. Of a track's observations in one view, the first is kept."""
    check_size(path, num_views, max(len(view), num_tracks))
    if not len(view):
        raise InputError(f"{path}: holds no observations. Give tracks that are seen in two views or more.")
    if view.min() < 0 or view.max() >= num_views or track.min() < 0 or track.max() >= num_tracks:
        raise InputError(f"{path}: a view or track number is out of range ({num_views} views, {num_tracks} tracks).")
    if not (np.abs(xy) <= MAX_PIXEL).all():
        bad = int(np.argmin((np.abs(xy) <= MAX_PIXEL).all(axis=1)))
        raise InputError(
            f"{path}: track {track[bad]} in view {view[bad]} is at {xy[bad].tolist()}, not a finite pixel. Remove it."
        )
    names = tuple(map(placeholder_name, range(num_views))) if names is None else tuple(names)
    _check_names(path, names, num_views)
    view, track = view.astype(np.int64), track.astype(np.int64)
    order = group_by(view, num_views)[1]
    order = order[group_by(track[order], num_tracks)[1]]
    repeated = np.diff((track * num_views + view)[order], prepend=-1) == 0
    order = order[~repeated]
    if not (np.diff(track[order]) == 0).any():
        raise InputError(f"{path}: no track is seen in two views. Match the images first, or check the track numbers.")
    return Tracks(
        view[order],
        track[order],
        xy.take(order, axis=0).astype(np.float64, copy=False),
        num_tracks,
        (guessed_camera(1, *size_around(xy)),),
        np.zeros(num_views, np.int64),
        np.arange(1, num_views + 1),
        names,
        keypoint_idx=None if keypoint_idx is None else keypoint_idx[order],
        notes=(f"Dropped {repeated.sum():,} observations that repeat a track within one image.",)
        if repeated.any()
        else (),
    )


def assemble_images(
    path: Path, cameras: Sequence[Camera], images: Sequence[ImageRecord], track_of_keypoint: np.ndarray
) -> Tracks:
    """`track_of_keypoint` covers the images' keypoints end to end, with any ids, and -1 for none."""
    index = {camera.camera_id: i for i, camera in enumerate(cameras)}
    if len(index) < len(cameras) or len({image.image_id for image in images}) < len(images):
        raise InputError(f"{path}: a camera or image id is used twice. Give each its own.")
    for image in images:
        if image.camera_id not in index or not 0 <= image.image_id < 2**32 - 1:
            raise InputError(
                f"{path}: image {image.image_id} ({image.name}) has a wrong id, "
                f"or its camera {image.camera_id} is missing."
            )
    counts = np.array([len(image.keypoints) for image in images])
    used = np.flatnonzero(track_of_keypoint >= 0)
    view = np.repeat(np.arange(len(images)), counts)[used]
    ids, track = np.unique(track_of_keypoint[used], return_inverse=True)
    xy = np.concatenate([image.keypoints for image in images]).take(used, axis=0)
    names, keypoint_idx = [image.name for image in images], used - (np.cumsum(counts) - counts)[view]
    return replace(
        assemble(path, view, track, xy, len(images), len(ids), names, keypoint_idx),
        cameras=tuple(cameras),
        camera_idx=np.array([index[image.camera_id] for image in images]),
        image_ids=np.array([image.image_id for image in images]),
        keypoints=tuple(image.keypoints for image in images),
    )


def assemble_matrix(path: Path, matrix: np.ndarray, mask: np.ndarray | None = None) -> Tracks:
    """From the paper's measurement matrix (2 views, tracks), in which (0, 0) or NaN is unseen."""
    if matrix.ndim != 2 or len(matrix) % 2 or len(matrix) < 4 or matrix.dtype.kind not in "iuf":
        raise InputError(
            f"{path}: M has the shape {matrix.shape}; it must be numbers, with two rows per view for 2 views or more."
        )
    check_size(path, len(matrix) // 2)
    x, y = matrix[0::2], matrix[1::2]
    seen = (x != 0) | (y != 0)
    if mask is not None:
        if mask.shape not in (matrix.shape, x.shape) or mask.dtype.kind not in "biuf":
            raise InputError(
                f"{path}: the mask W has the shape {mask.shape}, but M has {matrix.shape}. Make them equal."
            )
        seen &= mask > 0 if mask.shape == x.shape else (mask[0::2] > 0) & (mask[1::2] > 0)
    view, track = np.divmod(np.flatnonzero(seen & (x == x) & (y == y)), x.shape[1])
    return assemble(path, view, track, np.stack([x[view, track], y[view, track]], axis=1), len(x), x.shape[1])
