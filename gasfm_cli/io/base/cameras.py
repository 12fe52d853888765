"""Build cameras from COLMAP's parameters, from matrices K or from `--camera`, or guess them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pycolmap

from gasfm_cli.errors import InputError
from gasfm_cli.geometry.unprojection import focal_px, to_colmap, with_focal_scaled
from gasfm_cli.io import findings
from gasfm_cli.io.base.limits import MAX_PIXEL
from gasfm_cli.scene import Camera, Tracks

MODEL_NAMES = {model.value: name for name, model in pycolmap.CameraModelId.__members__.items() if model.value >= 0}
GUESSED_FOCAL = 1.2  # times the longer side, as COLMAP guesses


def guessed_camera(camera_id: int, width: int, height: int, model: str = "SIMPLE_RADIAL") -> Camera:
    focal = max(width, height) * (0.4 if "FISHEYE" in model else GUESSED_FOCAL)
    lens = pycolmap.Camera.create_from_model_name(camera_id, model, focal, width, height)
    return Camera(camera_id, model, width, height, tuple(lens.params.tolist()), known=lens.is_spherical())


def _known_model(source: Path | str, model: str | int) -> str:
    name = MODEL_NAMES.get(model) if isinstance(model, int) else model.upper()
    if name is None or name not in MODEL_NAMES.values():
        raise InputError(
            f"{source}: unknown camera model {model!r}. Use one of COLMAP's, such as PINHOLE or SIMPLE_RADIAL."
        )
    return name


def num_params(source: Path | str, model: str | int) -> int:
    return len(guessed_camera(1, 1, 1, _known_model(source, model)).params)


def checked_camera(
    source: Path | str, camera_id: int, model: str | int, size: Sequence[int], params: Sequence[float]
) -> Camera:
    model = _known_model(source, model)
    if not 0 <= camera_id < 2**32 - 1:
        raise InputError(f"{source}: the camera id {camera_id} is out of range. Number the cameras from 1.")
    if not all(0 < side <= MAX_PIXEL for side in size):
        raise InputError(
            f"{source}: camera {camera_id} has the size {size[0]} x {size[1]}. Give its width and height in pixels."
        )
    lens = to_colmap(guessed_camera(1, 1, 1, model))
    if len(params) != len(lens.params):
        raise InputError(
            f"{source}: {model} takes {len(lens.params)} parameters ({lens.params_info}), not {len(params)}. "
            "Give them all, in that order, or choose another camera model."
        )
    if not (np.abs(params) < 1e12).all() or any(params[i] < 1e-6 for i in lens.focal_length_idxs()):
        raise InputError(
            f"{source}: camera {camera_id} needs finite parameters and a focal length above 0. Correct it."
        )
    return Camera(camera_id, model, int(size[0]), int(size[1]), tuple(map(float, params)))


def size_around(xy: np.ndarray) -> tuple[int, int]:
    """The smallest image that holds the points."""
    width, height = np.maximum(np.ceil([xy[:, 0].max(), xy[:, 1].max()]) + 1, 2).astype(int).tolist()
    return width, height


def size_for(xy: np.ndarray, principal_point: Sequence[float]) -> tuple[int, int]:
    """For inputs that give no image size: it holds the points, and is at least twice the principal point."""
    return size_around(np.array([size_around(xy), 2 * np.minimum(principal_point, MAX_PIXEL / 2)]) - 1)


def with_calibration(
    path: Path, tracks: Tracks, matrices: np.ndarray | None, sizes: np.ndarray | None = None
) -> Tracks:
    """Pinhole cameras from K, (3, 3) or (num_views, 3, 3), shared where equal; or a guess for each image size."""
    num_views = tracks.num_views
    if sizes is not None:
        if (
            sizes.shape not in ((2,), (num_views, 2))
            or sizes.dtype.kind not in "iuf"
            or not ((sizes >= 1) & (sizes <= MAX_PIXEL)).all()
        ):
            raise InputError(f"{path}: image_size must hold a width and a height above 0, once or for each image.")
        sizes = np.broadcast_to(sizes, (num_views, 2)).astype(int)
    if matrices is None:
        if sizes is None:
            return tracks
        distinct, camera_idx = np.unique(sizes, axis=0, return_inverse=True)
        cameras = tuple(guessed_camera(i + 1, *size) for i, size in enumerate(distinct.tolist()))
        return replace(tracks, cameras=cameras, camera_idx=camera_idx.ravel())
    if matrices.shape not in ((3, 3), (1, 3, 3), (num_views, 3, 3)) or matrices.dtype.kind not in "iuf":
        raise InputError(
            f"{path}: K has the shape {matrices.shape}; it must be numbers, (3, 3) or ({num_views}, 3, 3)."
        )
    with np.errstate(all="ignore"):
        k = np.broadcast_to(matrices / matrices[..., 2:, 2:], (num_views, 3, 3)).astype(float)
    if not np.isfinite(k).all() or (np.abs(np.tril(k, -1)) > 1e-4).any() or (k[:, [0, 1], [0, 1]] <= 0).any():
        raise InputError(
            f"{path}: K must be finite and upper triangular, with positive focal lengths. Is it transposed?"
        )
    shear = k[:, 0, 1] / k[:, 1, 1]
    if np.abs(shear).max() > 1e-9:
        xy = tracks.xy.copy()
        xy[:, 0] -= shear[tracks.view] * (xy[:, 1] - k[tracks.view, 1, 2])
        finding = findings.SKEW_REMOVED(max_shift_px=np.abs(xy - tracks.xy).max())
        tracks = replace(tracks, xy=xy, findings=(*tracks.findings, finding))
    table = np.column_stack([k[:, [0, 1, 0, 1], [0, 1, 2, 2]], np.zeros((num_views, 2)) if sizes is None else sizes])
    _, firsts, camera_idx = np.unique(table.round(6), axis=0, return_index=True, return_inverse=True)
    corner = np.array([size_around(tracks.xy)]) - 1
    cameras = tuple(
        checked_camera(path, i + 1, "PINHOLE", size_for(corner, row[2:4]) if sizes is None else row[4:], row[:4])
        for i, row in enumerate(table[firsts].tolist())
    )
    return replace(tracks, cameras=cameras, camera_idx=camera_idx.ravel())


def _with_model_named(camera: Camera, old: Camera) -> Camera:
    """A model named without parameters. It starts from the focal length of EXIF, where the input has that."""
    if old.has_focal_prior and not camera.known and (camera.width, camera.height) == (old.width, old.height):
        camera = replace(with_focal_scaled(camera, focal_px(old) / focal_px(camera)), has_focal_prior=True)
    return replace(camera, model_is_named=True)


def camera_from_option(old: Camera, text: str, xy: np.ndarray | None = None) -> Camera:
    """Apply `MODEL [WIDTHxHEIGHT] [p1,p2,...]`. Without parameters they are estimated.

    `xy` (num_obs, 2) is for an input whose image size is only a guess from its observations.
    """
    model, *words = re.split(r"[\s,]+", text.strip())
    model = _known_model("--camera", model)
    size = None
    if words and (match := re.fullmatch(r"(\d+)x(\d+)", words[0])):
        size = (int(match[1]), int(match[2]))
        words = words[1:]
    try:
        params = [float(word) for word in words]
    except ValueError as error:
        raise InputError(
            f'--camera: the parameters in {text!r} are not all numbers. Write it like "PINHOLE 1200,1200,640,480".'
        ) from error
    width, height = size or (old.width, old.height)
    camera = guessed_camera(old.camera_id, min(max(width, 1), 2**30), min(max(height, 1), 2**30), model)
    checked = checked_camera("--camera", old.camera_id, model, (width, height), params or camera.params)
    centre = to_colmap(checked).principal_point_idxs()
    if params and not size and not old.known and centre and xy is not None:
        width, height = size_for(xy, [params[i] for i in centre])
    return replace(checked, width=width, height=height) if params else _with_model_named(camera, old)


def with_camera_option(tracks: Tracks, text: str) -> Tracks:
    """Apply the value of --camera to all views."""
    xy = tracks.xy if tracks.keypoints is None else None
    return replace(tracks, cameras=tuple(camera_from_option(old, text, xy) for old in tracks.cameras))


def with_camera_per_image(tracks: Tracks) -> Tracks:
    cameras = tuple(replace(tracks.cameras[c], camera_id=i + 1) for i, c in enumerate(tracks.camera_idx))
    return replace(tracks, cameras=cameras, camera_idx=np.arange(tracks.num_views))
