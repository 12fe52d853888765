"""Which tracks the recurrent network reads, and in which pass each view enters. Both depend on visibility alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import sparse

from gasfm_cli.geometry.rays import Rays
from gasfm_cli.runtime.compiled import kernel

MIN_SHARE_OF_BEST = 0.6  # a view joins a group if it is linked this well, relative to the best candidate
MAX_GROWTH = 0.5  # a group has at most this share of the number of views before it
ONE_VIEW_WEIGHT = 0.2  # of a track that a single earlier view sees, as a link: it has no depth yet


@dataclass(frozen=True)
class Pace:
    first_views: int  # the size of the first group
    first_passes: int  # over that group alone
    passes_per_group: int  # between two later groups
    last_passes: int  # over the whole scene


@dataclass(frozen=True, eq=False)
class Schedule:
    view_entry: np.ndarray  # (num_views,) the first pass that reads the view
    track_entry: np.ndarray  # (num_tracks,) the first pass that reads two of the track's views
    parent: np.ndarray  # (num_views,) the earlier view whose camera it starts from; in the first group, itself
    num_passes: int


@kernel
def _fill_views(view: np.ndarray, track_start: np.ndarray, order: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Take each track that has a view which still wants observations."""
    keep = np.zeros(len(view), np.bool_)
    for track in order:
        is_wanted = False
        for obs in range(track_start[track], track_start[track + 1]):
            is_wanted |= wanted[view[obs]] > 0
        if is_wanted:
            for obs in range(track_start[track], track_start[track + 1]):
                keep[obs] = True
                wanted[view[obs]] -= 1
    return keep


def sample_tracks(rays: Rays, obs_per_view: int, rng: Generator) -> np.ndarray:
    """The observations of random tracks that give each view `obs_per_view`, if it has them. Long ones are likelier."""
    lengths = np.diff(rays.track_start)
    order = np.argsort(rng.exponential(size=rays.num_tracks) / np.clip(lengths - 1, 0.5, 8))
    wanted = np.full(rays.num_views, obs_per_view)
    return np.flatnonzero(_fill_views(rays.view, rays.track_start, order, wanted))


def plan_passes(rays: Rays, first_view: int, pace: Pace) -> Schedule:
    """`first_view` and the views most covisible with it enter first. The others follow in groups, best linked first."""
    sees = sparse.csr_array((np.ones(rays.num_obs), (rays.view, rays.track)), (rays.num_views, rays.num_tracks))
    covisibility = (sees @ sees.T).toarray()
    view_entry = np.full(rays.num_views, -1)
    parent = np.arange(rays.num_views)
    nearest = np.argsort(-covisibility[first_view], kind="stable")[: pace.first_views]
    view_entry[nearest[covisibility[first_view, nearest] > 0]] = 0
    view_entry[first_view] = 0
    next_pass = pace.first_passes
    while len(waiting := np.flatnonzero(view_entry < 0)):
        entered = np.flatnonzero(view_entry >= 0)
        seen_by = np.bincount(rays.track, view_entry[rays.view] >= 0, rays.num_tracks)
        links = (sees @ np.where(seen_by >= 2, 1.0, ONE_VIEW_WEIGHT * seen_by))[waiting]
        best = np.argsort(-links, kind="stable")[: max(2, int(MAX_GROWTH * len(entered)))]
        group = waiting[best[links[best] >= MIN_SHARE_OF_BEST * links.max()]]
        parent[group] = entered[covisibility[np.ix_(group, entered)].argmax(axis=1)]
        view_entry[group] = next_pass
        next_pass += pace.passes_per_group
    by_entry = np.lexsort((view_entry[rays.view], rays.track))
    track_entry = view_entry[rays.view[by_entry[rays.track_start[:-1] + 1]]]
    return Schedule(view_entry, track_entry, parent, int(view_entry.max()) + pace.last_passes)
