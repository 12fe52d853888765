"""Sets of first poses to grow a model from, in order of their cost."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.view_graph.covisibility import WINDOW_VIEWS, neighbours
from gasfm_cli.scene import Poses
from gasfm_cli.sfm.context import Context
from gasfm_cli.sfm.initialize.windows.join import join_windows
from gasfm_cli.sfm.initialize.windows.plan import choose_keyframes, plan_windows
from gasfm_cli.sfm.initialize.windows.predict import solve_windows
from gasfm_cli.sfm.initialize.windows.solve import SolvedWindow
from gasfm_cli.sfm.initialize.windows.two_view import solve_pair, verified
from gasfm_cli.sfm.model import Origin, median_error_px
from gasfm_cli.sfm.register.repair import follow_keyframes

CLEAN_SCORE = 0.05  # an observation with a lower outlier score should fit a right model
MANY_SUSPECTS = 0.03  # a mean outlier score past which all observations cannot be expected to fit
SEED_WINDOWS = 2
SEED_PAIRS = 3


@dataclass(frozen=True, eq=False)
class Start:
    name: str  # for the log
    poses: Poses
    windows: list[SolvedWindow]  # that the poses come from; none if they come from a network for whole scenes
    window_error_px: float  # the median error within windows, which shows the noise of the tracks
    plausible: np.ndarray  # (num_obs,) those that a right model should fit: all, or what a filter passed

    @property
    def origins(self) -> np.ndarray:
        """A view's origin is that of its best window. A view in none follows a keyframe."""
        origins = np.full(len(self.poses.centres), Origin.KEYFRAME if self.windows else Origin.NETWORK, dtype=object)
        for solved in sorted(self.windows, key=lambda solved: -solved.cost):
            origins[solved.window.views[solved.fitting]] = solved.origin
        return origins


def _window_error_px(windows: Sequence[SolvedWindow]) -> float:
    return float(np.median([median_error_px(solved.structure) for solved in windows] or [0.0]))


def _clean_by_network(rays: Rays, windows: list[SolvedWindow]) -> np.ndarray | None:
    """A mask of the observations that the network saw and never suspected; None if it found few outliers anywhere.

    It stands in for two-view geometry. The windows' own inliers could not: those of a wrong minimum fit that minimum.
    """
    if not any(len(solved.outlier_scores) for solved in windows):
        return None
    obs = np.concatenate([solved.window.obs[: len(solved.outlier_scores)] for solved in windows])
    scores = np.concatenate([solved.outlier_scores for solved in windows])
    if scores.mean() < MANY_SUSPECTS:
        return None
    clean = np.zeros(rays.num_obs, bool)
    clean[obs] = True
    clean[obs[scores > CLEAN_SCORE]] = False
    return clean


def _from_all_windows(rays: Rays, context: Context, *, cover: int, skip_sure_twins: bool, is_verified: bool) -> Start:
    """Each keyframe is in `cover` windows or more."""
    with context.stages("windows"):
        leader = choose_keyframes(rays)
        is_key = leader == np.arange(rays.num_views)
        keyframes = rays if is_key.all() else rays.select(is_key[rays.view])
        plan = plan_windows(keyframes, cover)
    windows = solve_windows(keyframes, plan, context, context.max_error_px, skip_sure_twins)
    with context.stages("join"):
        poses = follow_keyframes(rays, join_windows(keyframes, windows), leader, context.max_error_px)
    plausible = np.ones(rays.num_obs, bool)
    if not is_verified and (clean := _clean_by_network(keyframes, windows)) is not None:
        plausible = is_key[rays.view]
        plausible[plausible] = clean
    name = f"{len(windows)} windows over {is_key.sum()} keyframes, joined"
    return Start(name, poses, windows, _window_error_px(windows), plausible)


def _from_one_window(name: str, solved: SolvedWindow, num_views: int, plausible: np.ndarray) -> Start:
    poses = Poses.unknown(num_views)
    own = solved.poses.only(solved.fitting)
    poses.rotations[solved.window.views] = own.rotations
    poses.centres[solved.window.views] = own.centres
    return Start(name, poses, [solved], _window_error_px([solved]), plausible)


def _seed_value(solved: SolvedWindow) -> float:
    """High for many inliers with parallax, and a low error."""
    parallax = np.minimum(solved.structure.parallax_deg[solved.window.rays.track], 8)
    return float(parallax[solved.structure.inliers].sum() / (solved.cost + 0.5))


def _strong_pairs(rays: Rays) -> list[tuple[int, int]]:
    near = neighbours(rays, WINDOW_VIEWS)
    strongest = np.argsort(-near.shared[:, 0], kind="stable")[:SEED_PAIRS].tolist()
    return sorted({(min(a, b), max(a, b)) for a in strongest for b in near.views[a].tolist() if b >= 0})


def starts(rays: Rays, context: Context, is_verified: bool) -> Iterator[Start]:
    """`is_verified` says that the tracks are joined from matches that passed two-view geometry.

    The last start owes nothing to the network.
    """
    max_error_px, num_views = context.max_error_px, rays.num_views
    first = _from_all_windows(rays, context, cover=2, skip_sure_twins=num_views > WINDOW_VIEWS, is_verified=is_verified)
    if context.pose_whole_scene and first.windows:
        with context.stages("network"):
            poses = context.pose_whole_scene(rays)
        yield replace(first, name="the network on the whole scene", poses=poses, windows=[])
    yield first

    with context.stages("two-view"):
        plausible = verified(rays, max_error_px, context.seed)
        filtered = rays.select(plausible)
    second = _from_all_windows(filtered, context, cover=4, skip_sure_twins=False, is_verified=is_verified)
    yield replace(second, name=f"{second.name}, on tracks that pass two-view geometry", plausible=plausible)
    for solved in sorted(second.windows, key=_seed_value, reverse=True)[:SEED_WINDOWS]:
        yield _from_one_window("one strong window, grown view by view", solved, num_views, plausible)

    with context.stages("two-view"):
        pairs = [
            solved
            for a, b in _strong_pairs(filtered)
            for solved in solve_pair(filtered, a, b, max_error_px, context.seed)
        ]
    if pairs:
        yield _from_one_window("one strong pair, grown view by view", max(pairs, key=_seed_value), num_views, plausible)
