"""A model's reprojection residuals, and their means on a grid over the image."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from gasfm_cli.geometry.rays import group_by
from gasfm_cli.geometry.unprojection import to_colmap
from gasfm_cli.scene import Camera, Poses, Tracks

OBS_PER_CELL = 25  # the target: a cell's mean then has a fifth of the noise
MIN_CELL_OBS = 5  # the mean of fewer is mostly noise
MIN_CELLS, MAX_CELLS = 12, 192  # 4 x 3 shows a radial pattern, and 16 x 12 is still legible on a phone
SIGNIFICANCE_LEVEL = 0.01  # the probability that noise alone makes a cell's mean significant
MAX_CAMERAS = 12  # with a panel each: three rows of panels
MAX_POOLS = 4  # one more row


@dataclass(frozen=True, eq=False)
class ResidualField:
    """Of one camera, or of several of one model and size. The arrays have a row per cell with enough observations."""

    cameras: tuple[Camera, ...]
    views: np.ndarray  # (num_views,) the indices of those that the cameras took
    num_obs: int
    rms_px: float
    cell_px: float  # the shorter side of a cell
    xy: np.ndarray  # (num_cells, 2) the cells' centres
    mean_px: np.ndarray  # (num_cells, 2)
    is_significant: np.ndarray  # (num_cells,) the mean is more than the scatter in the cell explains
    pattern_px: float  # the RMS of the means, less what noise gives


def residuals_px(tracks: Tracks, poses: Poses, points: np.ndarray) -> np.ndarray:
    """(num_obs, 2) from each keypoint to its point's projection; NaN where the lens cannot project the point."""
    residuals = np.empty((tracks.num_obs, 2))
    intrinsics = [to_colmap(camera) for camera in tracks.cameras]
    start, order = group_by(tracks.view, tracks.num_views)
    for view_idx in np.flatnonzero(np.diff(start)).tolist():
        obs = order[start[view_idx] : start[view_idx + 1]]
        lens = intrinsics[tracks.camera_idx[view_idx]]
        local = (points[tracks.track[obs]] - poses.centres[view_idx]) @ poses.rotations[view_idx].T
        offsets = lens.img_from_cam(local) - tracks.xy[obs]
        if lens.is_spherical():  # the image's sides meet, and its rows are stretched towards the poles
            across = (offsets[:, 0] + lens.width / 2) % lens.width - lens.width / 2
            offsets[:, 0] = across * np.sin(np.pi * tracks.xy[obs, 1] / lens.height)
        residuals[obs] = offsets
    return residuals


def _grid(size: np.ndarray, num_obs: int) -> np.ndarray:
    """The numbers of columns and rows of nearly square cells."""
    num_cells = min(max(num_obs / OBS_PER_CELL, MIN_CELLS), MAX_CELLS)
    side_px = np.sqrt(size.prod() / num_cells)
    return np.round(size / side_px).clip(1, MAX_CELLS).astype(np.int64)


def _field(tracks: Tracks, residuals: np.ndarray, camera_idxs: list[int], obs: np.ndarray) -> ResidualField:
    cameras = tuple(tracks.cameras[i] for i in camera_idxs)
    size = np.array([cameras[0].width, cameras[0].height], float)
    shape = _grid(size, len(obs))
    cell_size = size / shape
    column, row = (tracks.xy[obs] // cell_size).astype(np.int64).clip(0, shape - 1).T
    cell = row * shape[0] + column
    own = residuals[obs]
    squares = (own**2).sum(axis=1)

    counts = np.bincount(cell)
    filled = np.flatnonzero(counts >= MIN_CELL_OBS)
    counts = counts[filled]
    means = np.column_stack([np.bincount(cell, values)[filled] / counts for values in own.T])
    squared_means = (means**2).sum(axis=1)
    from_noise = (np.bincount(cell, squares)[filled] / counts - squared_means) / (counts - 1)
    # Under noise alone, squared_means / from_noise follows F(2, 2 (counts - 1)), whose quantile has a closed form.
    critical = (counts - 1) * (SIGNIFICANCE_LEVEL ** (-1 / (counts - 1)) - 1)
    excess = float(counts @ (squared_means - from_noise)) / len(obs)
    return ResidualField(
        cameras=cameras,
        views=np.flatnonzero(np.isin(tracks.camera_idx, camera_idxs)),
        num_obs=len(obs),
        rms_px=float(np.sqrt(squares.mean())),
        cell_px=float(cell_size.min()),
        xy=(np.column_stack([filled % shape[0], filled // shape[0]]) + 0.5) * cell_size,
        mean_px=means,
        is_significant=squared_means > critical * from_noise,
        pattern_px=max(excess, 0.0) ** 0.5,
    )


def residual_fields(tracks: Tracks, residuals: np.ndarray) -> list[ResidualField]:
    """One field per camera, the strongest pattern first.

    With more than MAX_CAMERAS, the rest are left out, and pooled fields of the commonest models and sizes come first.
    """
    usable = np.flatnonzero(np.isfinite(residuals).all(axis=1))
    start, order = group_by(tracks.camera_idx[tracks.view[usable]], len(tracks.cameras))
    obs_of = {i: usable[order[start[i] : start[i + 1]]] for i in np.flatnonzero(np.diff(start)).tolist()}
    per_camera = [_field(tracks, residuals, [i], obs) for i, obs in obs_of.items()]
    per_camera.sort(key=lambda field: field.pattern_px, reverse=True)
    if len(per_camera) <= MAX_CAMERAS:
        return per_camera
    kinds: dict[tuple[str, int, int], list[int]] = defaultdict(list)
    for i in obs_of:
        camera = tracks.cameras[i]
        kinds[camera.model, camera.width, camera.height].append(i)
    commonest = sorted((kind for kind in kinds.values() if len(kind) > 1), key=len, reverse=True)[:MAX_POOLS]
    pools = [_field(tracks, residuals, kind, np.concatenate([obs_of[i] for i in kind])) for kind in commonest]
    return pools + per_camera[:MAX_CAMERAS]
