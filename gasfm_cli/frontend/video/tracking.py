"""Follow a keyframe's points through the frames beside it, by pyramidal Lucas-Kanade."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from gasfm_cli.frontend.features.task import allowed_pixels
from gasfm_cli.frontend.images.catalog import Photo, read_bytes
from gasfm_cli.frontend.images.pixels import UnusablePhotoError, decode
from gasfm_cli.frontend.video.motion import STOP, WINDOW_PX

LOCAL_MEAN_PX = 65
MARGIN_PX = 4
PYRAMID_LEVELS = 3
RENEW_PX = 10.0  # the reference frame is renewed after this much motion, before the patches change their shape
MAX_SIDE_PX = 1280
MIN_POINTS = 8
NUM_POINTS = 120  # that are followed from each keyframe
GRID_CELLS = 12  # along the longer side


@dataclass(frozen=True, eq=False)
class TrackingImage:
    grey: np.ndarray  # less its local mean, so that a change in exposure moves no point
    allowed: np.ndarray | None  # 0 where it is masked
    scale: np.ndarray  # (2,) its pixels per pixel of the full photo

    def shows(self, points: np.ndarray) -> np.ndarray:
        """A mask of the points, in its own pixels, that are inside it and not masked."""
        is_shown = ((points >= MARGIN_PX) & (points < np.array(self.grey.shape[::-1]) - 1 - MARGIN_PX)).all(axis=1)
        if self.allowed is not None:
            x, y = points[is_shown].round().astype(int).T
            is_shown[is_shown] = self.allowed[y, x] > 0
        return is_shown


def read_for_tracking(photo: Photo) -> TrackingImage | None:
    """None if the photo or its mask cannot be read."""
    reduction = max(max(photo.header.size) / MAX_SIDE_PX, 1.0)
    width, height = (max(round(side / reduction), 1) for side in photo.header.size)
    try:
        pixels = decode(photo.path, color=False, reduction=reduction)
        allowed = allowed_pixels(pixels, read_bytes(photo.mask) if photo.mask else None, (width, height))
    except UnusablePhotoError:
        return None
    grey = cv2.resize(np.ascontiguousarray(pixels.values), (width, height), interpolation=cv2.INTER_AREA)
    local_mean = cv2.blur(grey, (LOCAL_MEAN_PX, LOCAL_MEAN_PX))
    scale = np.divide((width, height), photo.header.size)
    return TrackingImage(cv2.addWeighted(grey, 1, local_mean, -1, 128), allowed, scale)


def spread_over_image(xy: np.ndarray, merit: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """The indices of up to NUM_POINTS points: that with the most merit in each cell of a grid, then the next best."""
    column, row = (xy * GRID_CELLS // max(size)).astype(int).T
    cells = row * (GRID_CELLS + 1) + column
    order = np.lexsort((-merit, cells))
    rank_in_cell = np.arange(len(order)) - np.searchsorted(cells[order], cells[order])
    return order[np.lexsort((-merit[order], rank_in_cell))[:NUM_POINTS]]


def follow_points(
    keyframe: TrackingImage, xy: np.ndarray, frames: Iterable[TrackingImage | None]
) -> Iterator[np.ndarray]:
    """For each of the `frames` in turn, where the keyframe's points `xy` (num_points, 2) are; NaN for lost ones.

    The points are in COLMAP's pixels of the full photo. It stops once too few are left. They are followed from a
    reference frame, and not from frame to frame, so that they do not drift while the camera rests.
    """
    reference = keyframe
    in_reference = (xy * keyframe.scale - 0.5).astype(np.float32)
    latest = in_reference.copy()
    alive = np.flatnonzero(keyframe.shows(latest))
    for frame in frames:
        if len(alive) < MIN_POINTS:
            return
        found_xy = np.full_like(xy, np.nan)
        if frame and frame.grey.shape == reference.grey.shape:
            moved, found, _ = cv2.calcOpticalFlowPyrLK(
                reference.grey,
                frame.grey,
                in_reference[alive],
                latest[alive],
                winSize=WINDOW_PX,
                maxLevel=PYRAMID_LEVELS,
                criteria=STOP,
                flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
            )
            latest[alive] = moved
            alive = alive[(found.ravel() > 0) & frame.shows(moved)]
            found_xy[alive] = (latest[alive] + 0.5) / frame.scale
            if len(alive) and np.median(np.linalg.norm(latest[alive] - in_reference[alive], axis=1)) > RENEW_PX:
                reference = frame
                in_reference = latest.copy()
        yield found_xy
