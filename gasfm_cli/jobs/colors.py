"""Colour a model's points from the photos."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pycolmap

from gasfm_cli.errors import InputError
from gasfm_cli.frontend.images.files import is_photo, photo_path
from gasfm_cli.frontend.images.tones import Tones
from gasfm_cli.geometry.rays import group_by
from gasfm_cli.jobs.findings import PHOTOS_MISSING_FOR_COLORS
from gasfm_cli.runtime.compiled import on_all_cores
from gasfm_cli.scene.findings import Finding
from gasfm_cli.sfm.colmap.reconstruction import quiet_colmap
from gasfm_cli.sfm.model import Model

SAMPLED_SIDE_PX = 500  # at least. It is enough for colours, and a JPEG decodes faster at a reduced size


def check_images(folder: Path, names: Sequence[str]) -> None:
    if not any(photo_path(folder, name) for name in names):
        raise InputError(
            f"{folder}: holds none of the input's images, such as {names[0]}. Give --images the folder of the photos."
        )


def _read(path: Path, camera: pycolmap.Camera, tones: Tones | None) -> tuple[np.ndarray, tuple[int, int]] | None:
    """RGB pixels in the camera's frame, perhaps reduced, and their full size. COLMAP reads what gasfm does not."""
    if not is_photo(path):
        bitmap = pycolmap.Bitmap.read(path, True)
        return None if bitmap is None else (bitmap.to_array(), (bitmap.width, bitmap.height))
    from gasfm_cli.frontend.images.pixels import UnusablePhotoError, decode, same_shape, turns_by_header

    camera_size = (camera.width, camera.height)
    try:
        pixels = decode(path, color=True, reduction=max(max(camera_size) / SAMPLED_SIDE_PX, 1), tones=tones)
    except UnusablePhotoError:
        return None
    turns = turns_by_header(pixels.size, pixels.orientation, camera_size)
    if turns is None and same_shape(pixels.size[::-1], camera_size):
        return None  # it has been turned, and nothing says which way
    turns = turns or 0  # the size of a camera from tracks may be only a guess
    return np.rot90(pixels.values, turns), pixels.size[::-1] if turns % 2 else pixels.size


def _in_panorama(shares: np.ndarray, path: Path) -> np.ndarray:
    """From shares of a spherical camera's width and height to the pixels of its photo, which may show only a part."""
    from gasfm_cli.frontend.images.panorama import panorama_in
    from gasfm_cli.frontend.images.pixels import opened

    with opened(path) as image:
        panorama = panorama_in(image)
    return panorama.to_photo(shares * panorama.full_size)


def _colors_at(xy: np.ndarray, camera: pycolmap.Camera, path: Path, tones: Tones | None) -> np.ndarray | None:
    """(num_obs, 3) at the camera's pixels `xy`. None if the photo cannot be used."""
    photo = _read(path, camera, tones)
    if photo is None:
        return None
    pixels, size = photo
    scale = np.divide(size, (camera.width, camera.height))
    has_same_shape = abs(np.log(scale[0] / scale[1])) < 0.01
    if camera.is_spherical() and is_photo(path):
        xy = _in_panorama(xy / (camera.width, camera.height), path)
    elif has_same_shape and abs(np.log(scale[0])) > 0.2:  # the photos were resized
        xy = xy * scale
    decoded_size = np.array(pixels.shape[1::-1])
    x, y = np.clip((xy * decoded_size / size).astype(int), 0, decoded_size - 1).T
    return pixels[y, x]


def _set_mean_colors(model: Model, colors: np.ndarray, is_sampled: np.ndarray, first_point_id: int) -> None:
    """From the `colors` (num_obs, 3). pycolmap is slow per call, so one observation of each track finds its point."""
    tracks, reconstruction = model.tracks, model.reconstruction
    obs = np.flatnonzero(is_sampled)
    starts = np.flatnonzero(np.diff(tracks.track[obs], prepend=-1))
    sums = np.add.reduceat(colors.take(obs, axis=0), starts, dtype=np.int32)
    means = (sums / np.diff(starts, append=len(obs))[:, None]).round().astype(np.uint8)
    images = {image.image_id: image for image in reconstruction.images.values()}
    image_ids = tracks.image_ids[tracks.view[obs[starts]]].tolist()
    keypoint_indices = tracks.all_keypoints()[1][obs[starts]].tolist()
    for image_id, keypoint_idx, color in zip(image_ids, keypoint_indices, means, strict=True):
        if (point_id := images[image_id].point2D(keypoint_idx).point3D_id) >= first_point_id:
            reconstruction.point3D(point_id).color = color


def color_points(model: Model, folder: Path, first_point_id: int = 0) -> list[Finding]:
    """Give each point from `first_point_id` on its mean colour over the photos that see it."""
    from gasfm_cli.frontend.images.shared_tones import shared_tones  # a run from tracks alone loads no decoder

    tracks, reconstruction = model.tracks, model.reconstruction
    keypoints, keypoint_idx = tracks.all_keypoints()
    start, order = group_by(tracks.view, tracks.num_views)
    views = {int(tracks.image_ids[i]): i for i in np.flatnonzero(model.poses.registered)}  # not the tracked frames
    paths = {i: path for i in views if (path := photo_path(folder, reconstruction.image(i).name))}
    tones, findings = shared_tones(paths)
    colors = np.zeros((tracks.num_obs, 3), np.uint8)
    is_sampled = np.zeros(tracks.num_obs, bool)

    def sample(image_id: int) -> None:
        image, view = reconstruction.image(image_id), views[image_id]
        has_point = np.zeros(image.num_points2D(), bool)
        has_point[image.get_observation_point2D_idxs()] = True
        obs = order[start[view] : start[view + 1]]
        obs = obs[has_point[keypoint_idx[obs]]]
        xy = keypoints[view][keypoint_idx[obs]].astype(float)
        found = _colors_at(xy, reconstruction.camera(image.camera_id), paths[image_id], tones.get(image_id))
        if found is not None:
            colors[obs] = found
            is_sampled[obs] = True

    with quiet_colmap():
        on_all_cores(sample, paths)
    _set_mean_colors(model, colors, is_sampled, first_point_id)
    num_sampled = np.bincount(tracks.view[is_sampled], minlength=tracks.num_views)
    missing = sorted(image_id for image_id, view in views.items() if not num_sampled[view])
    if missing:
        findings.append(PHOTOS_MISSING_FOR_COLORS(views=missing, count=len(missing), folder=folder))
    return findings
