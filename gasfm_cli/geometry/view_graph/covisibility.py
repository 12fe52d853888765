"""Which views share tracks, and the few tracks that tie a small set of views together."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gasfm_cli.geometry.rays import Rays, group_by
from gasfm_cli.runtime.compiled import kernel

WINDOW_VIEWS = 8
NETWORK_TRACKS = 40  # of a window's tracks, the network sees the first


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Each view's most covisible views, best first."""

    views: np.ndarray  # (num_views, count), -1 past the last
    shared: np.ndarray  # (num_views, count) tracks in common


@kernel
def _neighbours(
    view: np.ndarray,
    track: np.ndarray,
    track_start: np.ndarray,
    start: np.ndarray,
    order: np.ndarray,
    count: int,
) -> tuple[np.ndarray, np.ndarray]:
    num_views = len(start) - 1
    best, shared = np.full((num_views, count), -1), np.zeros((num_views, count), np.int64)
    tally, touched = np.zeros(num_views, np.int64), np.empty(num_views, np.int64)
    for i in range(num_views):
        num_touched = 0
        for position in range(start[i], start[i + 1]):
            j = track[order[position]]
            for obs in range(track_start[j], track_start[j + 1]):
                if tally[view[obs]] == 0:
                    touched[num_touched] = view[obs]
                    num_touched += 1
                tally[view[obs]] += 1
        for other in touched[:num_touched]:
            rank = count
            while other != i and rank > 0 and tally[other] > shared[i, rank - 1]:
                rank -= 1
                if rank + 1 < count:
                    best[i, rank + 1], shared[i, rank + 1] = best[i, rank], shared[i, rank]
            if rank < count:
                best[i, rank], shared[i, rank] = other, tally[other]
            tally[other] = 0
    return best, shared


def neighbours(rays: Rays, count: int) -> Neighbours:
    return Neighbours(*_neighbours(rays.view, rays.track, rays.track_start, *rays.by_view, count))


@kernel
def _pick_tracks(
    view: np.ndarray,
    track: np.ndarray,
    track_start: np.ndarray,
    start: np.ndarray,
    order: np.ndarray,
    views: np.ndarray,
    count: int,
    seed: int,
) -> np.ndarray:
    size = len(views)
    slot = np.full(len(start) - 1, -1)
    for a in range(size):
        slot[views[a]] = a
    # Merge the views' rising lists of tracks. A track's pattern has a bit for each view that sees it.
    cursor = np.empty(size, np.int64)
    for a in range(size):
        cursor[a] = start[views[a]]
    pool, in_pool = np.empty((1 << size, count), np.int64), np.zeros(1 << size, np.int64)
    state = seed * 2654435761 + 1
    while True:
        j = len(track_start)
        for a in range(size):
            if cursor[a] < start[views[a] + 1]:
                j = min(j, track[order[cursor[a]]])
        if j == len(track_start):
            break
        pattern = 0
        for a in range(size):
            if cursor[a] < start[views[a] + 1] and track[order[cursor[a]]] == j:
                pattern |= 1 << a
                cursor[a] += 1
        state = (state * 6364136223846793005 + 1442695040888963407) & 0x7FFFFFFFFFFFFFFF
        place = (state >> 24) % (in_pool[pattern] + 1)  # a shuffled reservoir per pattern
        if place < count:
            if in_pool[pattern] < count:
                pool[pattern, in_pool[pattern]] = pool[pattern, place]
            pool[pattern, place] = j
        in_pool[pattern] += 1
    taken, ties = np.zeros(1 << size, np.int64), np.ones((size, size))
    worth, gain = np.ones((size, size)), np.zeros(1 << size)
    picked, num_picked = np.empty(count * size, np.int64), 0
    for _ in range(count):
        best = 0
        for a in range(size):  # a pattern's gain: that of the pattern without its last view, plus the new pairs
            for rest in range(1, 1 << a):
                pattern, extra = rest | (1 << a), 0.0
                for b in range(a):
                    extra += worth[a, b] * ((rest >> b) & 1)
                gain[pattern] = gain[rest] + extra
                if taken[pattern] < in_pool[pattern] and gain[pattern] > gain[best]:
                    best = pattern
        if best == 0:
            break
        j = pool[best, taken[best]]
        taken[best] += 1
        for obs in range(track_start[j], track_start[j + 1]):
            a = slot[view[obs]]
            if a >= 0:
                picked[num_picked] = obs
                num_picked += 1
                for b in range(a):
                    ties[a, b] += (best >> b) & 1
                    worth[a, b] = 1.0 / (ties[a, b] + 3.0)
    return picked[:num_picked]


def window_obs(rays: Rays, views: np.ndarray, num_tracks: int, seed: int) -> np.ndarray:
    """The observations, in the rising `views`, of up to `num_tracks` tracks: the most useful first.

    Each pick is a random one of the tracks that add most to the pairs of views with few ties so far.
    That favours long tracks, yet keeps the few short ones that hold two halves together.
    """
    return _pick_tracks(rays.view, rays.track, rays.track_start, *rays.by_view, views, num_tracks, seed)


@kernel
def _shared_within(
    view: np.ndarray,
    track: np.ndarray,
    track_start: np.ndarray,
    start: np.ndarray,
    order: np.ndarray,
    others: np.ndarray,
) -> np.ndarray:
    shared, tally = np.zeros(others.shape, np.int64), np.zeros(len(start), np.int64)
    for i in range(len(others)):
        for other in others[i]:
            tally[other] = 0
        for own in order[start[i] : start[i + 1]]:
            for obs in range(track_start[track[own]], track_start[track[own] + 1]):
                tally[view[obs]] += 1
        for k in range(others.shape[1]):
            shared[i, k] = tally[others[i, k]]
    return shared


def shared_with(rays: Rays, others: np.ndarray) -> np.ndarray:
    """How many tracks each view has in common with its row of `others` (num_views, count); 0 for -1."""
    return _shared_within(rays.view, rays.track, rays.track_start, *rays.by_view, others)


@kernel
def _label_components(view: np.ndarray, track: np.ndarray, num_views: int) -> np.ndarray:
    label = np.empty(num_views, np.int64)
    for i in range(num_views):
        label[i] = i
    for obs in range(1, len(view)):
        a, b = view[obs - 1], view[obs]
        while track[obs - 1] == track[obs] and label[a] != label[b]:  # Rem's union-find
            a, b = (a, b) if label[a] > label[b] else (b, a)
            parent, label[a] = label[a], label[b]
            a = parent
    for i in range(num_views):
        label[i] = label[label[i]]
    return label


def components(view: np.ndarray, track: np.ndarray, num_views: int) -> list[np.ndarray]:
    """The sets of views that the observations, ordered by track, connect; largest first."""
    start, order = group_by(_label_components(view, track, num_views), num_views)
    return sorted((order[start[i] : start[i + 1]] for i in np.flatnonzero(np.diff(start))), key=len, reverse=True)


@kernel
def _thin(
    view: np.ndarray, track_start: np.ndarray, by_priority: np.ndarray, num_views: int, per_view: int
) -> np.ndarray:
    keep, counts = np.zeros(len(track_start) - 1, np.bool_), np.zeros(num_views, np.int64)
    links = np.zeros(min(num_views * num_views, 64 * num_views + 1), np.int64)  # a hash table of pairs
    for j in by_priority:
        for obs in range(track_start[j], track_start[j + 1]):
            keep[j] |= counts[view[obs]] < per_view
            keep[j] |= obs > track_start[j] and links[(view[obs - 1] * num_views + view[obs]) % len(links)] < 2
        if keep[j]:
            for obs in range(track_start[j], track_start[j + 1]):
                counts[view[obs]] += 1
                links[(view[obs - 1] * num_views + view[obs]) % len(links)] += obs > track_start[j]
    return keep


def skeleton(rays: Rays, per_view: int, longest: int = 8) -> np.ndarray:
    """A mask of the observations of a few long tracks per view, and of those that link rare pairs.

    Tracks longer than `longest` are no more likely to be chosen.
    """
    jitter = 0.5 + (np.arange(rays.num_tracks) * 0.6180339887) % 1
    priority = (np.minimum(np.diff(rays.track_start), longest) * jitter * 20).astype(np.int64)
    by_priority = group_by(255 - priority, 256)[1]
    return _thin(rays.view, rays.track_start, by_priority, rays.num_views, per_view)[rays.track]
