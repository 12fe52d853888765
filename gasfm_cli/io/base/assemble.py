"""The one place where a reader's arrays are checked and become Tracks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.geometry.rays import group_by, without_gaps
from gasfm_cli.io import findings
from gasfm_cli.io.base.cameras import guessed_camera, size_around
from gasfm_cli.io.base.limits import MAX_PIXEL, check_size, no_observations
from gasfm_cli.scene import Camera, Finding, Tracks, placeholder_name

if TYPE_CHECKING:
    from scipy.sparse import csc_array

    Matrix: TypeAlias = np.ndarray | csc_array

MAX_REPEATED_SHARE = 0.1  # matchers repeat a few percent of the observations; more means that images or tracks merged
MAX_UNUSED_TRACKS = 1_000_000  # numbers that no observation has, each of which costs memory in every later stage


@dataclass(frozen=True)
class ImageRecord:
    """An image of a COLMAP model or database."""

    image_id: int
    name: str
    camera_id: int
    keypoints: np.ndarray  # (num_keypoints, 2)


def _check_names(path: Path, names: Sequence[str], num_views: int) -> None:
    if len(names) != num_views:
        raise InputError(f"{path}: has {len(names)} names for {num_views} images. Give one name per image.")
    for name, count in Counter(names).items():
        if count > 1 or not name or any(char < " " or "\ud800" <= char <= "\udfff" for char in name):
            problem = "is used twice" if count > 1 else "is empty or has control characters"
            raise InputError(f"{path}: the image name {name!r} {problem}. Give each image a name of its own.")


def _check_repeats(path: Path, num_repeated: int, num_obs: int) -> None:
    if num_repeated > max(1, MAX_REPEATED_SHARE * num_obs):
        raise InputError(
            f"{path}: {num_repeated:,} of {num_obs:,} observations repeat a track within one image, so different "
            "images or tracks seem to share an id. "
            "Give each its own name or id, or remove the repeats."
        )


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
        raise no_observations(path)
    if view.min() < 0 or view.max() >= num_views or track.min() < 0 or track.max() >= num_tracks:
        raise InputError(
            f"{path}: an observation refers to an image or a track that does not exist: there are {num_views:,} images "
            f"and {num_tracks:,} tracks. Check whether the numbers should start at 0 or at 1."
        )
    if not (np.abs(xy) <= MAX_PIXEL).all():
        bad = int(np.argmin((np.abs(xy) <= MAX_PIXEL).all(axis=1)))
        raise InputError(
            f"{path}: track {track[bad]} in image {view[bad]} (both counted from 0) is at {xy[bad].tolist()}, which is "
            "not a valid pixel position. Correct or remove that observation."
        )
    names = tuple(map(placeholder_name, range(num_views))) if names is None else tuple(names)
    _check_names(path, names, num_views)
    view, track = view.astype(np.int64), track.astype(np.int64)
    found = []
    if num_tracks > len(track) + MAX_UNUSED_TRACKS:
        used, track = np.unique(track, return_inverse=True)
        found.append(findings.TRACKS_RENUMBERED(num_used=len(used), num_declared=num_tracks))
        num_tracks = len(used)
    order = group_by(view, num_views)[1]
    order = order[group_by(track[order], num_tracks)[1]]
    repeated = np.diff((track * num_views + view)[order], prepend=-1) == 0
    if num_repeated := int(repeated.sum()):
        if keypoint_idx is None:  # keypoints are listed by image, so their repeats cannot come from a misread column
            _check_repeats(path, num_repeated, len(view))
        found.append(findings.REPEATED_OBSERVATIONS(count=num_repeated))
    order = order[~repeated]
    if not (np.diff(track[order]) == 0).any():
        raise InputError(f"{path}: no track is seen in two images. Match the images first, or check the track ids.")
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
        findings=tuple(found),
    )


def assemble_images(
    path: Path, cameras: Sequence[Camera], images: Sequence[ImageRecord], track_of_keypoint: np.ndarray
) -> Tracks:
    """`track_of_keypoint` covers the images' keypoints end to end, with any ids, and -1 for none."""
    index = {camera.camera_id: i for i, camera in enumerate(cameras)}
    if len(index) < len(cameras) or len({image.image_id for image in images}) < len(images):
        raise InputError(f"{path}: a camera or image id is used twice. Give each camera and each image its own id.")
    for image in images:
        if not 0 <= image.image_id < 2**32 - 1:
            raise InputError(f"{path}: the id {image.image_id} of image {image.name} is out of range. Number from 1.")
        if image.camera_id not in index:
            raise InputError(
                f"{path}: image {image.image_id} ({image.name}) uses camera {image.camera_id}, which is missing. "
                "Add that camera, or correct the image's camera id."
            )
    counts = np.array([len(image.keypoints) for image in images])
    used = np.flatnonzero(track_of_keypoint >= 0)
    view = np.repeat(np.arange(len(images)), counts)[used]
    track, num_tracks = without_gaps(track_of_keypoint[used])
    xy = np.concatenate([image.keypoints for image in images]).take(used, axis=0)
    names, keypoint_idx = [image.name for image in images], used - (np.cumsum(counts) - counts)[view]
    return replace(
        assemble(path, view, track, xy, len(images), num_tracks, names, keypoint_idx),
        cameras=tuple(cameras),
        camera_idx=np.array([index[image.camera_id] for image in images]),
        image_ids=np.array([image.image_id for image in images]),
        keypoints=tuple(image.keypoints for image in images),
    )


def with_findings(tracks: Tracks, *found: Finding) -> Tracks:
    return replace(tracks, findings=(*tracks.findings, *found))


def assemble_matrix(path: Path, matrix: Matrix, mask: Matrix | None = None) -> Tracks:
    """From a measurement matrix (2 * num_views, num_tracks), dense or sparse. (0, 0) or NaN is unseen."""
    if matrix.ndim != 2 or matrix.shape[0] % 2 or matrix.shape[0] < 4 or matrix.dtype.kind not in "iuf":
        raise InputError(
            f"{path}: M has the shape {matrix.shape}; it must be a matrix of numbers with two rows per image "
            "(x and y), for at least 2 images. Is it transposed?"
        )
    num_views, num_tracks = matrix.shape[0] // 2, matrix.shape[1]
    check_size(path, num_views, num_tracks)
    if mask is not None and (
        mask.shape not in (matrix.shape, (num_views, num_tracks)) or mask.dtype.kind not in "biuf"
    ):
        raise InputError(
            f"{path}: the mask W has the shape {mask.shape}, but M has {matrix.shape}. Give W the shape of M."
        )
    if isinstance(matrix, np.ndarray):
        view, track = np.divmod(np.flatnonzero((matrix[0::2] != 0) | (matrix[1::2] != 0)), max(num_tracks, 1))
    else:
        rows, columns = matrix.nonzero()
        view, track = np.divmod(np.unique(rows.astype(np.int64) // 2 * num_tracks + columns), max(num_tracks, 1))
    xy = np.stack([_entries(matrix, 2 * view + axis, track) for axis in range(2)], axis=1)
    seen = ~np.isnan(xy).any(axis=1)
    if mask is not None:
        for mask_rows in (2 * view, 2 * view + 1) if mask.shape == matrix.shape else (view,):
            seen &= _entries(mask, mask_rows, track) > 0
    return assemble(path, view[seen], track[seen], xy[seen], num_views, num_tracks)


def _entries(matrix: Matrix, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """SciPy answers an empty index with a sparse array, not a dense one."""
    return matrix[rows, columns] if len(rows) else np.zeros(0)
