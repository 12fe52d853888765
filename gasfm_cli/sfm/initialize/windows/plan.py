"""Choose the small sets of views that the network sees."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.view_graph.covisibility import NETWORK_TRACKS, WINDOW_VIEWS, Neighbours, neighbours, window_obs

WINDOW_TRACKS = 100
MIN_SHARED = 6  # tracks that make two views neighbours
KEYFRAME_OVERLAP = 0.6  # a view follows the last keyframe while they share this much of their tracks,
KEYFRAME_PARALLAX = 0.02  # and their parallax is under this share of the tracks' spread
ALIKE_FLOW, WILD_FLOW = 0.15, 0.5  # of that spread: how far true and false matches between such views lie from the rest
MIN_ALIKE_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Window:
    views: np.ndarray  # rising indices into the scene's views
    obs: np.ndarray  # indices into the scene's observations
    rays: Rays  # those observations as a scene of their own

    @property
    def core(self) -> Rays:
        """The first tracks: all that the network and the search see."""
        rays, num_tracks = self.rays, min(NETWORK_TRACKS, self.rays.num_tracks)
        end = rays.track_start[num_tracks]
        return Rays(rays.view[:end], rays.track[:end], rays.rays[:end], rays.focal_px, num_tracks)


def cut_window(rays: Rays, views: np.ndarray, seed: int) -> Window:
    obs = window_obs(rays, views, WINDOW_TRACKS, seed)
    return Window(views, obs, rays.compact(obs, views))


def _parallax(a: np.ndarray, b: np.ndarray) -> float:
    """What a rotation leaves between two thirds of the rays."""
    return float(np.sort(np.linalg.norm(a @ so3.nearest(b.T @ a).T - b, axis=1))[len(a) * 2 // 3])


def _without_wild_matches(flow: np.ndarray, spread: float) -> np.ndarray:
    """A mask of the matches that move alike, if enough do and most others lie far from them. Otherwise of all."""
    distances = np.linalg.norm(flow[:, None] - flow[:: len(flow) // 12 + 1], axis=2) / spread
    distances = distances[:, (distances < ALIKE_FLOW).sum(axis=0).argmax()]
    alike = distances < ALIKE_FLOW
    is_enough = max(MIN_ALIKE_SHARE * len(flow), 3) <= alike.sum() < len(flow)
    return alike if is_enough and np.median(distances[~alike]) > WILD_FLOW else np.ones(len(flow), bool)


def _adds_little(rays: Rays, keyframe: int, view_idx: int) -> bool:
    first, second = rays.pair(keyframe, view_idx)
    if len(first) < max(MIN_SHARED, KEYFRAME_OVERLAP * max(len(rays.obs_of(keyframe)), len(rays.obs_of(view_idx)))):
        return False
    stride = len(first) // 100 + 1
    a, b = rays.rays[first[::stride]], rays.rays[second[::stride]]
    spread = float(np.sqrt(a.var(axis=0).sum()))
    if _parallax(a, b) < KEYFRAME_PARALLAX * spread:
        return True
    true = _without_wild_matches(b - a, spread)
    return bool(not true.all() and _parallax(a[true], b[true]) < KEYFRAME_PARALLAX * spread)


def choose_keyframes(rays: Rays) -> np.ndarray:
    """For each view, the keyframe that it follows, or itself. Thins dense video and repeated frames."""
    leader = np.arange(rays.num_views)
    if rays.num_views > WINDOW_VIEWS:
        for view_idx in range(1, rays.num_views):
            if _adds_little(rays, leader[view_idx - 1], view_idx):
                leader[view_idx] = leader[view_idx - 1]
        if len(np.unique(leader)) < WINDOW_VIEWS:
            extra = np.linspace(0, rays.num_views - 1, WINDOW_VIEWS).astype(int)
            leader[extra] = extra
    return leader


def _around(near: Neighbours, seeds: list[int], size: int) -> tuple[int, ...]:
    """The seeds, and their best neighbours in turn."""
    ranked = near.views[seeds].T[near.shared[seeds].T >= MIN_SHARED]
    return tuple(sorted(list(dict.fromkeys([*seeds, *ranked.tolist()]))[:size]))


def plan_windows(rays: Rays, cover: int, size: int = WINDOW_VIEWS) -> list[np.ndarray]:
    """Sets of views such that each view is in `cover` of them and with its two best neighbours."""
    near = neighbours(rays, size - 1)
    windows: dict[tuple[int, ...], None] = {}
    together: set[tuple[int, int]] = set()
    covered = np.zeros(rays.num_views, int)

    def add(views: tuple[int, ...]) -> None:
        if len(views) >= 2 and views not in windows:
            windows[views] = None
            covered[list(views)] += 1
            together.update(combinations(views, 2))

    for view_idx, (best, shared) in enumerate(
        zip(near.views[:, :2].tolist(), near.shared[:, :2].tolist(), strict=True)
    ):
        pairs = {
            (min(view_idx, other), max(view_idx, other))
            for other, n in zip(best, shared, strict=True)
            if n >= MIN_SHARED
        }
        if covered[view_idx] < cover or not pairs <= together:
            add(_around(near, [view_idx], size))
    return [np.array(views) for views in windows]


def plan_keyframe_windows(rays: Rays, cover: int) -> list[np.ndarray]:
    is_keyframe = choose_keyframes(rays) == np.arange(rays.num_views)
    return plan_windows(rays if is_keyframe.all() else rays.select(is_keyframe[rays.view]), cover)


def some_windows(rays: Rays, count: int) -> list[Window]:
    """Up to `count` windows from all over the scene."""
    plan = plan_keyframe_windows(rays, cover=2)
    return [cut_window(rays, views, 0) for views in plan[:: max(1, -(-len(plan) // count))]]
