"""Scale or refuse normalized coordinates: thresholds are in pixels, so any outlier would pass in those units."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.geometry.unprojection import to_colmap
from gasfm_cli.io import findings
from gasfm_cli.io.base.cameras import size_around
from gasfm_cli.scene import Camera, Tracks

MAX_NORMALIZED = 3.0  # fractions of the image reach 1, and x / z reaches 3 in a field of view of 140 degrees
MAX_NORMALIZED_FOCAL = 50.0  # in image widths, a field of view of one degree; in pixels, too short for any camera
CENTRAL_SHARE = 0.98  # the share of the coordinates that is looked at, so that outliers do not decide
NUM_SAMPLED_OBS = 10_000
PIXELS_ACROSS = 1600  # of an image in which a pixel is about the noise of a matcher


def _bounding_box(tracks: Tracks) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the box that holds most points."""
    sample = tracks.xy[:: max(tracks.num_obs // NUM_SAMPLED_OBS, 1)]
    low, high = np.quantile(sample, [(1 - CENTRAL_SHARE) / 2, (1 + CENTRAL_SHARE) / 2], axis=0)
    return low, high


def _is_normalized(tracks: Tracks) -> bool:
    return bool(np.abs(_bounding_box(tracks)).max() <= MAX_NORMALIZED)


def _has_normalized_focal(camera: Camera) -> bool:
    focals = [camera.params[i] for i in to_colmap(camera).focal_length_idxs()]
    return camera.known and bool(focals) and max(focals) <= MAX_NORMALIZED_FOCAL


def check_units(path: Path, tracks: Tracks) -> None:
    """Refuse coordinates that are plainly not pixels, unless the intrinsics are known in the same unit."""
    if not _is_normalized(tracks):
        return
    low, high = _bounding_box(tracks)
    used = np.unique(tracks.camera_idx[tracks.view])
    if not all(_has_normalized_focal(tracks.cameras[i]) for i in used) or (low == high).all():
        raise InputError(
            f"{path}: the coordinates lie between {low.min():.2g} and {high.max():.2g}, so they are not pixels. "
            'Convert them to pixels, or give the intrinsics in the same unit, as in --camera "PINHOLE 0.8,0.8,0,0".'
        )


def _scaled_camera(camera: Camera, factor: float, shift: np.ndarray, size: tuple[int, int]) -> Camera:
    lens, params = to_colmap(camera), np.array(camera.params)
    centre = lens.principal_point_idxs()
    params[lens.focal_length_idxs()] *= factor
    params[centre] = params[centre] * factor + shift[: len(centre)]
    return replace(camera, width=size[0], height=size[1], params=tuple(params.tolist()))


def in_pixels(path: Path, tracks: Tracks) -> Tracks:
    """Normalised coordinates, with their cameras, are scaled to an image of a usual size. The rays stay the same."""
    if not _is_normalized(tracks):
        return tracks
    check_units(path, tracks)
    low, high = _bounding_box(tracks)
    factor = float(f"{PIXELS_ACROSS / (high - low).max():.1g}")
    margin = (high - low) / 2  # points further out than this are outliers, and do not widen the image
    inside = tracks.xy.clip(low - margin, high + margin) * factor
    shift = np.ceil(-inside.min(axis=0))
    size = size_around(inside + shift)
    finding = findings.SCALED_TO_PIXELS(factor=factor, shift_x=shift[0], shift_y=shift[1])
    return replace(
        tracks,
        xy=tracks.xy * factor + shift,
        cameras=tuple(_scaled_camera(camera, factor, shift, size) for camera in tracks.cameras),
        keypoints=None if tracks.keypoints is None else tuple(own * factor + shift for own in tracks.keypoints),
        findings=(*tracks.findings, finding),
    )
