"""An order of the views in which the reduced matrix has a narrow envelope."""

from __future__ import annotations

import numpy as np

from gasfm_cli.geometry.rays import Rays
from gasfm_cli.optim.linear.block_sparse import first_blocks
from gasfm_cli.runtime.compiled import kernel

MAX_DENSE_VIEWS = 100  # up to here the order of the views hardly matters


def view_ranks(rays: Rays) -> np.ndarray:
    """(num_views,) each view's place: in the input's order or in a breadth-first one, whichever is narrower."""
    given = np.arange(rays.num_views)
    if rays.num_views <= MAX_DENSE_VIEWS:
        return given
    breadth_first = _breadth_first_rank(rays.view, rays.track, rays.track_start, *rays.by_view)

    def envelope_size(rank: np.ndarray) -> int:
        return int((given - first_blocks(rays.view, rays.track_start, rank.reshape(-1, 1), len(rank))).sum())

    return min(given, breadth_first, key=envelope_size)


@kernel
def _breadth_first_rank(
    view: np.ndarray, track: np.ndarray, track_start: np.ndarray, start: np.ndarray, order: np.ndarray
) -> np.ndarray:
    """Reverse Cuthill-McKee without the sort by degree. The second sweep starts where the first ends."""
    num_views, root = len(start) - 1, view[0]
    rank, queue = np.empty(num_views, np.int64), np.empty(num_views, np.int64)
    for _ in range(2):
        rank[:] = -1
        used, filled, spare, last = np.zeros(len(track_start), np.int64), 0, 0, root
        for head in range(num_views):
            if head == filled:
                while head and rank[spare] >= 0:
                    spare += 1
                queue[filled] = spare if head else root
                rank[queue[filled]] = num_views - 1 - filled
                filled += 1
            for own in order[start[queue[head]] : start[queue[head] + 1]]:
                if not used[track[own]]:
                    used[track[own]] = 1
                    for obs in range(track_start[track[own]], track_start[track[own] + 1]):
                        if rank[view[obs]] < 0:
                            last = queue[filled] = view[obs]
                            rank[last] = num_views - 1 - filled
                            filled += 1
        root = last
    return rank
