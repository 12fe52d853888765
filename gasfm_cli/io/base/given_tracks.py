"""Check `Tracks` that a program has made or changed, as the readers check a file. Kernels check no index."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral
from pathlib import Path

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.io.base.assemble import assemble
from gasfm_cli.io.base.cameras import checked_camera
from gasfm_cli.scene import Camera, Pairs, Tracks

SOURCE = Path("Tracks")  # in messages
MAX_ID = 2**32 - 1  # COLMAP's ids lie below it


def _require(condition: object, field: str, wanted: str) -> None:
    if not condition:
        raise InputError(f"{SOURCE}: `{field}` must hold {wanted}. Correct it.")


def _array(values: object, field: str, shape: tuple[int | None, ...], integers: bool = False) -> np.ndarray:
    """None in `shape` stands for any length."""
    try:
        array = np.asarray(values)
    except ValueError:  # rows of several lengths
        array = np.asarray(None)
    lengths_fit = all(wanted in (None, length) for wanted, length in zip(shape, array.shape, strict=False))
    type_fits = array.dtype.kind in ("iu" if integers else "iuf") or not array.size
    described = " x ".join("N" if length is None else str(length) for length in shape)
    _require(
        array.ndim == len(shape) and lengths_fit and type_fits,
        field,
        f"{described} {'integers' if integers else 'numbers'}",
    )
    return array if integers else array.astype(np.float64, copy=False)


def _indices(values: object, field: str, shape: tuple[int | None, ...], limit: int | np.ndarray) -> np.ndarray:
    array = _array(values, field, shape, integers=True)
    _require(((array >= 0) & (array < limit)).all(), field, "indices that count from 0 and lie in range")
    return array


def _cameras(tracks: Tracks) -> tuple[Camera, ...]:
    are_cameras = isinstance(tracks.cameras, tuple | list) and all(isinstance(own, Camera) for own in tracks.cameras)
    _require(are_cameras, "cameras", "a tuple of gasfm_cli.Camera")
    cameras = []
    for camera in tracks.cameras:
        size = _array([camera.width, camera.height], "Camera.width, Camera.height", (2,)).tolist()
        _require(isinstance(camera.camera_id, Integral), "Camera.camera_id", "an integer")
        _require(isinstance(camera.model, str), "Camera.model", "the name of a COLMAP camera model")
        params = _array(camera.params, "Camera.params", (None,)).tolist()
        plain = checked_camera(SOURCE, camera.camera_id, camera.model, size, params)
        cameras.append(replace(camera, model=plain.model, width=plain.width, height=plain.height, params=plain.params))
    _require(len({camera.camera_id for camera in cameras}) == len(cameras), "cameras", "each camera_id once")
    return tuple(cameras)


def _check_pairs(pairs: Pairs, num_keypoints: np.ndarray) -> None:
    views = _indices(pairs.views, "pairs.views", (len(pairs.matches), 2), limit=len(num_keypoints))
    _array(pairs.fundamental, "pairs.fundamental", (len(views), 3, 3))
    for pair, matches in zip(views, pairs.matches, strict=True):
        _indices(matches, "pairs.matches", (None, 2), limit=num_keypoints[pair])


def _checked_keypoint_idx(tracks: Tracks, view: np.ndarray) -> np.ndarray | None:
    """Also checks the keypoints, and the pairs that refer to them."""
    if tracks.keypoints is None or tracks.keypoint_idx is None:
        return None
    _require(len(tracks.keypoints) == tracks.num_views, "keypoints", "one array for each view")
    num_keypoints = np.array([len(_array(own, "keypoints", (None, 2))) for own in tracks.keypoints])
    if tracks.pairs is not None:
        _check_pairs(tracks.pairs, num_keypoints)
    return _indices(tracks.keypoint_idx, "keypoint_idx", view.shape, limit=num_keypoints[view])


def _check_frames_and_priors(tracks: Tracks) -> None:
    if tracks.frames is not None:
        _indices(tracks.frames.frame_ids, "frames.frame_ids", (tracks.num_views,), limit=MAX_ID)
        rig_ids = _indices(tracks.frames.rig_ids, "frames.rig_ids", (tracks.num_views,), limit=MAX_ID)
        _require(set(rig_ids.tolist()) <= tracks.frames.rigs.keys(), "frames.rig_ids", "ids of `frames.rigs`")
    if tracks.priors is not None:
        for field in ("position", "sigma", "gravity"):
            _array(getattr(tracks.priors, field), f"priors.{field}", (tracks.num_views, 3))


def checked_tracks(tracks: Tracks) -> Tracks:
    """The same tracks, sorted and in the types that the solver takes. Raises InputError."""
    image_ids = _indices(tracks.image_ids, "image_ids", (None,), limit=MAX_ID)
    num_views = len(image_ids)
    _require(len(np.unique(image_ids)) == num_views, "image_ids", "each id once")
    _require(isinstance(tracks.num_tracks, Integral), "num_tracks", "an integer")
    _require(np.iterable(tracks.names) and all(isinstance(name, str) for name in tracks.names), "names", "strings")
    cameras = _cameras(tracks)
    camera_idx = _indices(tracks.camera_idx, "camera_idx", (num_views,), limit=len(cameras))
    view = _indices(tracks.view, "view", (None,), limit=num_views)
    track = _indices(tracks.track, "track", view.shape, limit=tracks.num_tracks)
    xy = _array(tracks.xy, "xy", (len(view), 2))
    keypoint_idx = _checked_keypoint_idx(tracks, view)
    _check_frames_and_priors(tracks)
    ordered = assemble(SOURCE, view, track, xy, num_views, int(tracks.num_tracks), tracks.names, keypoint_idx)
    return replace(
        tracks,
        view=ordered.view,
        track=ordered.track,
        xy=ordered.xy,
        num_tracks=ordered.num_tracks,
        cameras=cameras,
        camera_idx=camera_idx.astype(np.int64),
        image_ids=image_ids.astype(np.int64),
        names=ordered.names,
        keypoint_idx=ordered.keypoint_idx,
        findings=(*tracks.findings, *ordered.findings),
    )
