"""Tracks as unit rays: what all of the geometry works on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from gasfm_cli.runtime.compiled import kernel, num_threads, on_all_cores

Result = TypeVar("Result")
MIN_OBS_PER_THREAD = 1_500
MAX_SPARSENESS = 8  # the largest label over the number of labels, up to which counting beats sorting


@kernel
def group_by(keys: np.ndarray, num_keys: int) -> tuple[np.ndarray, np.ndarray]:
    """A counting sort: `order[start[k]:start[k + 1]]` are the positions of key k, rising."""
    start = np.zeros(num_keys + 1, np.int64)
    for key in keys:
        start[key + 1] += 1
    for key in range(num_keys):
        start[key + 1] += start[key]
    filled, order = np.zeros(num_keys, np.int64), np.empty(len(keys), np.int64)
    for i in range(len(keys)):
        order[start[keys[i]] + filled[keys[i]]] = i
        filled[keys[i]] += 1
    return start, order


def without_gaps(labels: np.ndarray) -> tuple[np.ndarray, int]:
    """Labels of 0 or more, numbered 0, 1, ... in the same order; and how many there are."""
    if not len(labels) or labels.max() > MAX_SPARSENESS * len(labels):
        distinct, numbers = np.unique(labels, return_inverse=True)
        return numbers, len(distinct)
    ranks = np.cumsum(np.bincount(labels) > 0)
    return ranks[labels] - 1, int(ranks[-1])


@kernel
def _with_equal_tracks(track: np.ndarray, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Merge two lists of observations, each ordered by track."""
    in_first, in_second = np.empty(len(first), np.int64), np.empty(len(first), np.int64)
    i = j = count = 0
    while i < len(first) and j < len(second):
        in_first[count], in_second[count] = first[i], second[j]
        ahead = track[first[i]] - track[second[j]]
        count += ahead == 0
        i += ahead <= 0
        j += ahead > 0
    return in_first[:count], in_second[:count]


@dataclass(frozen=True, eq=False)
class Rays:
    """Observations as unit rays in their cameras' frames, ordered by track and then by view."""

    view: np.ndarray  # (num_obs,) int64
    track: np.ndarray  # (num_obs,) int64
    rays: np.ndarray  # (num_obs, 3)
    focal_px: np.ndarray  # (num_views,) turns angles into pixels
    num_tracks: int

    @property
    def num_views(self) -> int:
        return len(self.focal_px)

    @property
    def num_obs(self) -> int:
        return len(self.view)

    @cached_property
    def track_start(self) -> np.ndarray:
        """Track j is the observations `track_start[j]:track_start[j + 1]`."""
        return np.concatenate([[0], np.cumsum(np.bincount(self.track, minlength=self.num_tracks))])

    @cached_property
    def by_view(self) -> tuple[np.ndarray, np.ndarray]:
        """`(start, order)`: view i is the observations `order[start[i]:start[i + 1]]`."""
        return group_by(self.view, self.num_views)

    def obs_of(self, view_idx: int) -> np.ndarray:
        start, order = self.by_view
        return order[start[view_idx] : start[view_idx + 1]]

    def per_view(self, mask: np.ndarray) -> np.ndarray:
        """How many of each view's observations are in `mask`."""
        return np.bincount(self.view[mask], minlength=self.num_views)

    def pair(self, a: int, b: int) -> tuple[np.ndarray, np.ndarray]:
        """The observations, in view a and in view b, of the tracks that both see."""
        return _with_equal_tracks(self.track, self.obs_of(a), self.obs_of(b))

    def shared(self, keep: np.ndarray, min_length: int = 2) -> np.ndarray:
        """The mask `keep` without the tracks that it leaves shorter than `min_length`."""
        return keep & (np.bincount(self.track[keep], minlength=self.num_tracks) >= min_length)[self.track]

    def select(self, keep: np.ndarray) -> Rays:
        """Only the observations in the mask `keep`. Views and tracks keep their indices."""
        obs = np.flatnonzero(keep)
        return Rays(self.view[obs], self.track[obs], self.rays.take(obs, axis=0), self.focal_px, self.num_tracks)

    def compact(self, obs: np.ndarray, views: np.ndarray) -> Rays:
        """The observations `obs` (grouped by track) as a scene of its own, with the rising `views`."""
        track = np.cumsum(np.diff(self.track[obs], prepend=-1) != 0) - 1
        view = np.searchsorted(views, self.view[obs])
        return Rays(
            view, track, self.rays.take(obs, axis=0), self.focal_px[views], int(track[-1]) + 1 if len(obs) else 0
        )


def over_tracks(rays: Rays, function: Callable[[int, int], Result], max_parts: int = 64) -> list[Result]:
    """`function(low, high)` on ranges of tracks with about as many observations each, on all cores."""
    if rays.num_obs < 2 * MIN_OBS_PER_THREAD:
        return [function(0, rays.num_tracks)]
    parts = max(1, min(num_threads(), rays.num_obs // MIN_OBS_PER_THREAD, max_parts))
    cuts = [0, *rays.track[np.arange(1, parts) * rays.num_obs // parts].tolist(), rays.num_tracks]
    return on_all_cores(lambda k: function(cuts[k], cuts[k + 1]), range(parts))


def over_observations(num_obs: int, function: Callable[[int, int], None]) -> None:
    """`function(begin, end)` on equal ranges of observations, on all cores."""
    parts = max(1, min(num_threads(), num_obs // (2 * MIN_OBS_PER_THREAD)))
    on_all_cores(lambda k: function(k * num_obs // parts, (k + 1) * num_obs // parts), range(parts))
