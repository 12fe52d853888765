"""NumPy archives: the paper's measurement matrix, and gasfm's sparse track file."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.geometry.unprojection import to_colmap
from gasfm_cli.io.arrays.archive import Archive
from gasfm_cli.io.arrays.tracker_arrays import has_tracker_arrays, read_tracker_npz
from gasfm_cli.io.base.assemble import ImageRecord, assemble, assemble_images, assemble_matrix
from gasfm_cli.io.base.atomic import replacing
from gasfm_cli.io.base.cameras import checked_camera, num_params, with_calibration
from gasfm_cli.io.base.projections import decompose
from gasfm_cli.scene import Reference, Tracks, placeholder_name

FORMAT_VERSION = 1


def _with_colmap_cameras(archive: Archive, tracks: Tracks) -> Tracks:
    """The optional arrays that carry what K cannot: lens models, ids and untracked keypoints."""
    path, models = archive.path, archive.strings("camera_model")
    ids, known = archive.integers("camera_id", len(models)), archive.integers("camera_known", len(models))
    sizes, params = archive.floats("camera_size", len(models), 2), archive.floats("camera_params", len(models), None)
    cameras = [
        replace(
            checked_camera(path, int(ids[i]), model, sizes[i].tolist(), params[i, : num_params(path, model)].tolist()),
            known=bool(known[i]),
        )
        for i, model in enumerate(models)
    ]
    counts, keypoints = archive.integers("keypoint_count", tracks.num_views), archive.floats("keypoints", None, 2)
    own = tracks.keypoint_idx
    if own is None or counts.sum() != len(keypoints) or (own >= counts[tracks.view]).any():
        raise InputError(f"{path}: 'keypoint', 'keypoint_count' and 'keypoints' do not agree. Convert the input again.")
    at, track_of_keypoint = (np.cumsum(counts) - counts)[tracks.view] + own, np.full(len(keypoints), -1)
    track_of_keypoint[at], keypoints[at] = tracks.track, tracks.xy
    image_ids, camera_ids = (
        archive.integers(key, tracks.num_views).tolist() for key in ("image_id", "image_camera_id")
    )
    images = list(map(ImageRecord, image_ids, tracks.names, camera_ids, np.split(keypoints, np.cumsum(counts)[:-1])))
    return assemble_images(path, cameras, images, track_of_keypoint)


def _read_sparse(archive: Archive) -> Tracks:
    path, version = archive.path, archive.get("version")
    if version is not None and version.tolist() != FORMAT_VERSION:
        raise InputError(f"{path}: track file version {version} is newer than this gasfm. Upgrade gasfm.")
    view = archive.integers("view")
    track, xy = archive.ids("track", len(view)), archive.floats("xy", len(view), 2)
    names, k = archive.strings("names") if "names" in archive.members else None, archive.get("K")
    num_views = (
        len(names)
        if names
        else len(k)
        if k is not None and k.ndim == 3 and len(k) > 1
        else int(view.max(initial=0)) + 1
    )
    are_indices = int(track.max(initial=0)) <= 100 * len(track)
    track = track.astype(np.int64) if are_indices else np.unique(track, return_inverse=True)[1]
    keypoint_idx = archive.integers("keypoint", len(view)) if "camera_model" in archive.members else None
    tracks = assemble(path, view, track, xy, num_views, int(track.max(initial=0)) + 1, names, keypoint_idx)
    if "camera_model" in archive.members:
        return _with_colmap_cameras(archive, tracks)
    return with_calibration(path, tracks, k, archive.get("image_size"))


def read_npz(path: Path) -> Tracks:
    archive = Archive(path)
    if "M" in archive.members:
        return with_calibration(
            path, assemble_matrix(path, archive["M"]), archive.get("K_gt" if "K_gt" in archive.members else "K")
        )
    if "view" not in archive.members and has_tracker_arrays(archive):
        return read_tracker_npz(archive)
    if not {"view", "track", "xy"} & set(archive.members):
        raise InputError(
            f"{path}: holds no tracks, only the arrays {', '.join(archive.members) or '(none)'}. "
            "Save them as view, track and xy; as a measurement matrix M; or as a point tracker's tracks and visibility."
        )
    return _read_sparse(archive)


def read_npz_normalization(path: Path, num_views: int) -> np.ndarray | None:
    """The `Ns` of a projective file. None if the file has K, since `Ns` is then only the inverse of K."""
    archive = Archive(path)
    if "Ns" not in archive.members or {"K", "K_gt"} & set(archive.members):
        return None
    maps = archive.floats("Ns", num_views, 3, 3)
    with np.errstate(all="ignore"):
        maps /= maps[:, 2:, 2:]
    if not np.isfinite(maps).all() or not np.allclose(maps[:, 2], (0, 0, 1)) or not np.linalg.det(maps).all():
        raise InputError(
            f"{path}: each matrix of Ns must be finite and invertible, with 0, 0, 1 as its last row. Correct Ns."
        )
    return maps


def read_npz_reference(path: Path) -> Reference:
    archive = Archive(path)
    if "Ps_gt" in archive.members and "M" in archive.members and not {"K", "K_gt"} & set(archive.members):
        raise InputError(f"{path}: has no K_gt, so its cameras are projective, not poses. Give a calibrated reference.")
    poses = decompose(path, archive["Ps_gt"])[1]
    count = len(poses.centres)
    names = archive.strings("names") if "names" in archive.members else list(map(placeholder_name, range(count)))
    if len(names) != count:
        raise InputError(f"{path}: has {len(names)} names for {count} cameras in Ps_gt. Give one of each per image.")
    ids = archive.integers("image_id", count) if "image_id" in archive.members else np.arange(1, count + 1)
    return Reference(poses, ids, tuple(names))


def write_npz(path: Path, tracks: Tracks, true_cameras: np.ndarray | None = None) -> None:
    """Write the sparse track file. `true_cameras` (num_views, 3, 4) in pixels become `Ps_gt`."""
    cameras, lenses = tracks.cameras, [to_colmap(camera) for camera in tracks.cameras]
    arrays = {
        "version": np.array(FORMAT_VERSION),
        "view": tracks.view.astype(np.int32),
        "track": tracks.track.astype(np.int32),
        "xy": tracks.xy,
        "names": np.array(tracks.names),
        "image_size": np.array([(camera.width, camera.height) for camera in cameras])[tracks.camera_idx],
    }
    if all(
        camera.known and lens.is_perspective_pinhole() and lens.is_undistorted()
        for camera, lens in zip(cameras, lenses, strict=True)
    ):
        arrays["K"] = np.array([lens.calibration_matrix() for lens in lenses])[tracks.camera_idx]
    if "K" not in arrays or tracks.keypoints is not None or any(camera.model != "PINHOLE" for camera in cameras):
        keypoints, keypoint_idx = tracks.all_keypoints()
        longest = max(len(camera.params) for camera in cameras)
        arrays |= {
            "camera_id": np.array([camera.camera_id for camera in cameras]),
            "camera_model": np.array([camera.model for camera in cameras]),
            "camera_size": np.array([(camera.width, camera.height) for camera in cameras]),
            "camera_params": np.array([np.pad(camera.params, (0, longest - len(camera.params))) for camera in cameras]),
            "camera_known": np.array([camera.known for camera in cameras], np.uint8),
            "image_id": tracks.image_ids,
            "image_camera_id": np.array([camera.camera_id for camera in cameras])[tracks.camera_idx],
            "keypoint": keypoint_idx.astype(np.int32),
            "keypoint_count": np.array([len(own) for own in keypoints]),
            "keypoints": np.concatenate(keypoints),
        }
    if true_cameras is not None:
        arrays["Ps_gt"] = true_cameras
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, **arrays)
