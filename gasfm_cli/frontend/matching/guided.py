"""Match the features of two photos only where a few known correspondences, the anchors, predict them.

The anchors may be verified matches, or a model's points projected into both photos. Features are sorted into small
tiles of the image, and each tile is compared with a window of the other photo. A window holds hundreds of features, so
the ratio test still rejects chance. Epipolar lines play no part, so verification still tests the matches.
"""

from __future__ import annotations

import math

import numpy as np

from gasfm_cli.frontend.features.extractor import Features
from gasfm_cli.frontend.matching.brute_force import passes_ratio_test
from gasfm_cli.frontend.matching.nearest import Descriptors
from gasfm_cli.frontend.matching.tiles import TILE_QUERIES, TILE_TARGETS

MAX_RATIO = 0.86  # a window has fewer rivals; this passes about as many matches as the full search's limit does
MIN_ANCHORS = 6  # the nearest so many place a tile's window, and so do all others within the tile
MARGIN = 0.02  # around a window, as a share of the extent of the features
MARGIN_GROWTH = 0.25  # and this share of the distance from the tile to its nearest anchor


def _tile_order(xy: np.ndarray) -> np.ndarray:
    """An order in which each run of TILE_QUERIES positions, and each run of TILE_TARGETS, lies close together."""
    width, height = np.ptp(xy, axis=0) + 1
    tiles_per_row = math.ceil(math.sqrt(len(xy) / TILE_QUERIES * width / height))
    order = np.argsort(xy[:, 1], kind="stable")
    for axis, run in ((0, tiles_per_row * TILE_QUERIES), (1, TILE_QUERIES), (0, TILE_TARGETS**2)):
        order = order[np.lexsort((xy[order, axis], np.arange(len(xy)) // run))]
    return order


def _bounds(xy: np.ndarray, run: int) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest corners (num_runs, 2) of the box around each run of positions."""
    starts = np.arange(0, len(xy), run)
    return np.minimum.reduceat(xy, starts), np.maximum.reduceat(xy, starts)


class TiledFeatures:
    """One photo's features, of which there must be some, laid out for the guided search."""

    def __init__(self, features: Features) -> None:
        xy = features.keypoints[:, :2].astype(np.float32)
        self.order = _tile_order(xy)  # the keypoint index of each descriptor
        self.descriptors = Descriptors(features.descriptors[self.order])
        self.extent_px = float(np.ptp(xy, axis=0).max())
        self.tile_bounds = _bounds(xy[self.order], TILE_QUERIES)
        self.group_bounds = _bounds(xy[self.order], TILE_TARGETS)


def _windows(tiles: TiledFeatures, anchors: np.ndarray, partners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners (num_tiles, 2) of the box in the other photo in which each tile should lie.

    One affine map takes up the turn and zoom between the photos. The anchors near a tile add its range of parallax.
    """
    centred = anchors - anchors.mean(axis=0)
    linear = np.linalg.lstsq(centred, partners - partners.mean(axis=0), rcond=None)[0]  # (2, 2), for rows
    shifts = partners - anchors @ linear
    low, high = tiles.tile_bounds
    gaps = (np.maximum(low[:, [a]] - anchors[:, a], anchors[:, a] - high[:, [a]]).clip(min=0) for a in range(2))
    distances_px = np.sqrt(sum(gap**2 for gap in gaps))  # (num_tiles, num_anchors)
    rank = min(MIN_ANCHORS, len(anchors)) - 1
    is_near = distances_px <= np.partition(distances_px, rank, axis=1)[:, [rank]]
    tile, anchor = np.nonzero(is_near)
    starts = np.searchsorted(tile, np.arange(len(low)))
    centres = (low + high) / 2 @ linear
    reach = (high - low) / 2 @ np.abs(linear) + MARGIN_GROWTH * distances_px.min(axis=1, keepdims=True)
    return (
        centres + np.minimum.reduceat(shifts[anchor], starts) - reach,
        centres + np.maximum.reduceat(shifts[anchor], starts) + reach,
    )


def _nearest_in_windows(
    queries: TiledFeatures, targets: TiledFeatures, anchors: np.ndarray, partners: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    low, high = _windows(queries, anchors, partners)
    low = (low - MARGIN * targets.extent_px).astype(np.float32)
    high = (high + MARGIN * targets.extent_px).astype(np.float32)
    group_low, group_high = (np.ascontiguousarray(corners.T) for corners in targets.group_bounds)
    in_x, in_y = ((low[:, [a]] <= group_high[a]) & (group_low[a] <= high[:, [a]]) for a in range(2))
    return queries.descriptors.nearest_in(targets.descriptors, searched=in_x & in_y)


def guided_matches(first: TiledFeatures, second: TiledFeatures, xy1: np.ndarray, xy2: np.ndarray) -> np.ndarray:
    """(num_matches, 2) mutual nearest neighbours within their windows, the lowest ratio first.

    `xy1` and `xy2` (num_anchors, 2) are the anchors' positions in the two photos. There must be at least one.
    """
    nearest, best, runner_up = _nearest_in_windows(first, second, xy1, xy2)
    back, best_back, runner_up_back = _nearest_in_windows(second, first, xy2, xy1)
    is_mutual = back[nearest] == np.arange(len(nearest))
    is_distinct = passes_ratio_test(best, runner_up, MAX_RATIO)
    is_distinct &= passes_ratio_test(best_back, runner_up_back, MAX_RATIO)[nearest]
    kept = np.flatnonzero(is_mutual & is_distinct)
    kept = kept[np.argsort(best[kept] / runner_up[kept], kind="stable")]
    return np.stack([first.order[kept], second.order[nearest[kept]]], axis=1).astype(np.uint32)
