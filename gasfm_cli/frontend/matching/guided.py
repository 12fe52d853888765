"""Match the features of two photos only where a few known correspondences, the anchors, predict them.

The anchors may be verified matches, or a model's points projected into both photos. Features are sorted into small
tiles of the image, and each tile is compared with a window of the other photo. A window holds hundreds of features, so
the ratio test still rejects chance. Epipolar lines play no part, so verification still tests the matches.
"""

from __future__ import annotations

import math

import numpy as np

from gasfm_cli.frontend.matching.mutual import mutual_matches
from gasfm_cli.frontend.matching.nearest import TILE, Descriptors
from gasfm_cli.frontend.matching.vectors import GROUP
from gasfm_cli.runtime.compiled import kernel

MAX_RATIO = 0.86  # a window has fewer rivals; this passes about as many matches as the full search's limit does
MIN_ANCHORS = 6  # the nearest so many place a tile's window, and so do all others within the tile
MARGIN = 0.02  # around a window, as a share of the extent of the features
MARGIN_GROWTH = 0.25  # and this share of the distance from the tile to its nearest anchor
NUM_STEPS = 2**16  # to which positions are rounded for sorting


def _tile_order(xy: np.ndarray) -> np.ndarray:
    """An order of the positions (2, num_features) in which each run of TILE, and of GROUP, lies close together."""
    count = xy.shape[1]
    width, height = np.ptp(xy, axis=1) + 1
    tiles_per_row = math.ceil(math.sqrt(count / TILE * width / height))
    steps = ((xy - xy.min(axis=1, keepdims=True)) * (NUM_STEPS / max(width, height))).astype(np.int64)
    order = places = np.arange(count)
    for axis, run in ((1, count), (0, tiles_per_row * TILE), (1, TILE), (0, GROUP**2)):  # sort each run along an axis
        order = np.sort((places // run * NUM_STEPS + steps[axis][order]) * count + order) % count
    return order


def _boxes(xy: np.ndarray, run: int) -> np.ndarray:
    """(4, num_runs): the left, top, right and bottom of the box around each run of positions."""
    starts = np.arange(0, xy.shape[1], run)
    return np.vstack([np.minimum.reduceat(xy, starts, axis=1), np.maximum.reduceat(xy, starts, axis=1)])


class TiledFeatures:
    """Some of a photo's features, at least one, laid out for the guided search. `keypoints` has all of the photo's."""

    def __init__(self, keypoints: np.ndarray, descriptors: Descriptors) -> None:
        xy = np.array(keypoints.take(descriptors.keypoint_idx, axis=0)[:, :2].T, np.float32, order="C")
        order = _tile_order(xy)
        self.descriptors = descriptors.select(order)
        self.tile_boxes = _boxes(xy.take(order, axis=1), TILE)
        self.group_boxes = _boxes(xy.take(order, axis=1), GROUP)
        self.extent_px = float((self.tile_boxes[2:].max(axis=1) - self.tile_boxes[:2].min(axis=1)).max())


@kernel
def _groups_in_windows(
    tiles: np.ndarray, groups: np.ndarray, anchors: np.ndarray, shifts: np.ndarray, linear: np.ndarray, margin_px: float
) -> np.ndarray:
    """(num_tiles, num_groups) whether a group's box meets the window in which a tile's box should lie.

    The anchors (2, num_anchors) go to `linear @ anchors + shifts`. Those near a tile give its range of parallax.
    """
    searched = np.empty((tiles.shape[1], groups.shape[1]), np.bool_)
    gaps = np.empty(anchors.shape[1], np.float32)  # squared, from the tile to each anchor
    least = np.empty(min(MIN_ANCHORS, len(gaps)), np.float32)  # of the gaps, ascending
    window = np.empty(4, np.float32)
    for tile in range(len(searched)):
        left, top, right, bottom = tiles[0, tile], tiles[1, tile], tiles[2, tile], tiles[3, tile]
        for i in range(len(gaps)):
            x, y = anchors[0, i], anchors[1, i]
            gaps[i] = (x - min(max(x, left), right)) ** 2 + (y - min(max(y, top), bottom)) ** 2
        for rank in range(len(least)):
            least[rank] = np.inf
        for i in range(len(gaps)):
            gap = gaps[i]
            if gap < least[-1]:
                for rank in range(len(least)):
                    least[rank], gap = min(least[rank], gap), max(least[rank], gap)
        for axis in range(2):
            lowest, highest = np.inf, -np.inf
            for i in range(len(gaps)):
                if gaps[i] <= least[-1]:
                    lowest, highest = min(lowest, shifts[axis, i]), max(highest, shifts[axis, i])
            centre = (linear[axis, 0] * (left + right) + linear[axis, 1] * (top + bottom)) / 2
            reach = (abs(linear[axis, 0]) * (right - left) + abs(linear[axis, 1]) * (bottom - top)) / 2
            reach += MARGIN_GROWTH * math.sqrt(least[0]) + margin_px
            window[axis] = centre + lowest - reach
            window[axis + 2] = centre + highest + reach
        left, top, right, bottom = window[0], window[1], window[2], window[3]
        for i in range(groups.shape[1]):
            in_x = (left <= groups[2, i]) & (groups[0, i] <= right)
            searched[tile, i] = in_x & (top <= groups[3, i]) & (groups[1, i] <= bottom)
    return searched


def _searched(queries: TiledFeatures, targets: TiledFeatures, anchors: np.ndarray, partners: np.ndarray) -> np.ndarray:
    """From positions (2, num_anchors). One affine map takes up the turn and zoom between the photos."""
    centred = anchors - anchors.mean(axis=1, keepdims=True)
    moments = centred @ centred.T + np.eye(2)  # a square pixel more, for anchors on one line
    linear = (partners - partners.mean(axis=1, keepdims=True)) @ centred.T @ np.linalg.inv(moments)
    shifts = partners - linear @ anchors
    margin_px = MARGIN * targets.extent_px
    return _groups_in_windows(queries.tile_boxes, targets.group_boxes, anchors, shifts, linear, margin_px)


def guided_matches(first: TiledFeatures, second: TiledFeatures, xy1: np.ndarray, xy2: np.ndarray) -> np.ndarray:
    """(num_matches, 2) keypoint indices of mutual nearest neighbours within their windows, the lowest ratio first.

    `xy1` and `xy2` (num_anchors, 2) are the anchors' positions in the two photos. There must be at least one.
    """
    anchors1, anchors2 = (np.array(xy.T, np.float32, order="C") for xy in (xy1, xy2))
    return mutual_matches(
        first.descriptors,
        second.descriptors,
        MAX_RATIO,
        searched=_searched(first, second, anchors1, anchors2),
        searched_back=_searched(second, first, anchors2, anchors1),
    )
