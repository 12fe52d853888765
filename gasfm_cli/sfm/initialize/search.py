"""Find checked poses for a connected scene, with more effort only where less has failed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gasfm_cli.geometry.camera.intrinsics import Observations
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.triangulation import Structure
from gasfm_cli.geometry.view_graph.covisibility import WINDOW_VIEWS, neighbours
from gasfm_cli.network.predictor import Predictor
from gasfm_cli.runtime.compiled import on_all_cores
from gasfm_cli.runtime.stages import Stages
from gasfm_cli.scene import Poses
from gasfm_cli.sfm.initialize.depth_reversal import better_of_twins
from gasfm_cli.sfm.initialize.windows.join import join_windows
from gasfm_cli.sfm.initialize.windows.plan import choose_keyframes, cut_window, plan_windows
from gasfm_cli.sfm.initialize.windows.solve import SURE_CHANCE, SolvedWindow, mean_error_px, solve_window
from gasfm_cli.sfm.initialize.windows.two_view import pair_solutions, solve_pair, verified
from gasfm_cli.sfm.part import WindowRecord
from gasfm_cli.sfm.register.checks import MIN_SUPPORT, broken_links
from gasfm_cli.sfm.register.repair import Checked, check_and_repair, follow_keyframes

CLEAN_SHARE = 0.95  # of the observations that a start was built on; a wrong minimum can fit 86% of them
VERIFIED_SHARE = 0.85  # of all observations, where the matches are verified and only near misses count
NEAR_MISS = 4  # times the inlier threshold
NOISE_LIMIT = 6  # times the median error; features found in reduced photos are noisier than the threshold assumes
WHOLE_SHARE = 0.99  # of the views; a large capture often has a photo that nothing can place
NEARLY_WHOLE_SHARE = 0.9
MAX_ERROR_GROWTH = 2.5  # of the median error, from the windows to the whole; right models reach 2
FEW_VIEWS = 4  # up to here every start is tried: they cost little, and no other windows outvote a wrong one
VOUCHED_SCORE = 0.05  # an observation with a lower outlier score should fit a right model
MANY_SUSPECTS = 0.03  # a mean outlier score past which all observations cannot be expected to fit
SEED_WINDOWS, SEED_PAIRS = 2, 3


@dataclass(frozen=True, eq=False)
class Found:
    checked: Checked
    windows: list[SolvedWindow]
    broken: np.ndarray  # (num_links, 2) neighbouring views whose shared tracks do not fit
    reversible: bool = False  # the depth-reversed twin fits as well
    num_attached: int = 0  # tracks that were left out, since they move with the camera
    num_false_pairs: int = 0  # that were left out, since they match copies of one thing

    def window_records(self, image_ids: np.ndarray) -> list[WindowRecord]:
        return [
            WindowRecord(image_ids[solved.window.views].tolist(), solved.origin, round(solved.inlier_share, 3))
            for solved in self.windows
        ]

    def notes(self) -> Iterator[str]:
        if self.num_attached:
            yield (
                f"Left out {self.num_attached:,} tracks that stay in place in the image while the scene moves: "
                "a part of the vehicle, a logo, dirt, or the background of a turntable."
            )
        if self.num_false_pairs:
            yield (
                f"Left out {self.num_false_pairs:,} matched pairs that show copies of one thing, "
                "and would have folded the model."
            )


@dataclass(frozen=True, eq=False)
class Start:
    poses: Poses  # to repair and grow from
    windows: list[SolvedWindow]  # behind them
    plausible: np.ndarray  # (num_obs,) those that a right model should fit: all, or what a filter passed


@dataclass(frozen=True)
class Search:
    predictor: Predictor
    stages: Stages
    max_error_px: float
    seed: int
    verified: bool = False  # the tracks are joined from matches that passed two-view geometry

    def solve_windows(self, rays: Rays, plan: list[np.ndarray], skip_sure_twins: bool = False) -> list[SolvedWindow]:
        """If `hasty`, without the twin where the network is sure."""
        with self.stages("windows"):
            windows = on_all_cores(lambda k: cut_window(rays, plan[k], self.seed + k), range(len(plan)))
        with self.stages("network"):
            predictions = self.predictor.predict([window.core for window in windows])

        def solve_one(k: int) -> SolvedWindow:
            self.stages.advance()
            is_sure = skip_sure_twins and predictions[k].twin_chance < SURE_CHANCE
            return solve_window(windows[k], predictions[k], self.max_error_px, twin=not is_sure)

        with self.stages("settle", len(windows)):
            return on_all_cores(solve_one, range(len(windows)))

    def _from_windows(self, rays: Rays, cover: int, skip_sure_twins: bool) -> Start:
        with self.stages("windows"):
            leader = choose_keyframes(rays)
            is_key = leader == np.arange(rays.num_views)
            keyframes = rays if is_key.all() else rays.select(is_key[rays.view])
            plan = plan_windows(keyframes, cover)
        windows = self.solve_windows(keyframes, plan, skip_sure_twins)
        with self.stages("join"):
            poses = follow_keyframes(rays, join_windows(keyframes, windows), leader, self.max_error_px)
        plausible = np.ones(rays.num_obs, bool)
        if not self.verified and (vouched := _vouched(keyframes, windows)) is not None:
            plausible = is_key[rays.view]
            plausible[plausible] = vouched
        return Start(poses, windows, plausible)

    def _starts(self, rays: Rays) -> Iterator[Start]:
        """In order of cost. The last owes nothing to the network."""
        first = self._from_windows(rays, cover=2, skip_sure_twins=rays.num_views > WINDOW_VIEWS)
        yield first
        if rays.num_views == 2:
            with self.stages("two-view"):
                found = pair_solutions(rays, 0, 1, self.max_error_px)
            yield from (_as_start(solved, 2, first.plausible) for solved in found[:2])
        with self.stages("two-view"):
            plausible = verified(rays, self.max_error_px, self.seed)
            filtered = rays.select(plausible)
        second = replace(self._from_windows(filtered, cover=4, skip_sure_twins=False), plausible=plausible)
        yield second
        best = sorted(second.windows, key=_seed_value, reverse=True)[:SEED_WINDOWS]
        yield from (_as_start(solved, rays.num_views, plausible) for solved in best)
        with self.stages("two-view"):
            near = neighbours(filtered, WINDOW_VIEWS)
            strongest = np.argsort(-near.shared[:, 0], kind="stable")[:SEED_PAIRS].tolist()
            pairs = {(min(a, b), max(a, b)) for a in strongest for b in near.views[a].tolist() if b >= 0}
            found = [
                solved for a, b in sorted(pairs) for solved in solve_pair(filtered, a, b, self.max_error_px, self.seed)
            ]
        if found:
            yield _as_start(max(found, key=_seed_value), rays.num_views, plausible)

    def run(self, rays: Observations) -> Found:
        results: list[tuple[float, Found]] = []
        with self.stages("windows"):
            near = neighbours(rays, WINDOW_VIEWS - 1)
        for start in self._starts(rays):
            with self.stages("check"):
                origins = _origins(start.windows, rays.num_views)
                checked = check_and_repair(rays, start.poses, origins, self.max_error_px, self.seed)
                views, ranks = np.nonzero(broken_links(rays, near, checked.poses, checked.structure))
                found = Found(checked, start.windows, np.stack([views, near.views[views, ranks]], axis=1))
                results.append((mean_error_px(checked.structure, self.max_error_px), found))
            results.sort(key=lambda result: result[0])
            if rays.num_views > FEW_VIEWS and _is_final(results, start.plausible, self):
                break
        best = results[0][1]
        with self.stages("check"):
            checked, reversible = better_of_twins(best.checked, self.max_error_px, self.seed)
        return replace(best, checked=checked, reversible=reversible)


def _vouched(rays: Rays, windows: list[SolvedWindow]) -> np.ndarray | None:
    """A mask of the observations that the network saw and never doubted; None if it found few outliers anywhere.

    It stands in for two-view geometry. The windows' own inliers could not: they would vouch for a wrong minimum too.
    """
    if not any(len(solved.outlier_scores) for solved in windows):
        return None
    obs = np.concatenate([solved.window.obs[: len(solved.outlier_scores)] for solved in windows])
    scores = np.concatenate([solved.outlier_scores for solved in windows])
    if scores.mean() < MANY_SUSPECTS:
        return None
    vouched = np.zeros(rays.num_obs, bool)
    vouched[obs] = True
    vouched[obs[scores > VOUCHED_SCORE]] = False
    return vouched


def _median_error_px(structure: Structure) -> float:
    errors = structure.errors_px[structure.inliers]
    return float(np.median(errors[:: len(errors) // 5000 + 1])) if len(errors) else np.inf


def _explains(structure: Structure, plausible: np.ndarray, limit_px: float, verified: bool) -> bool:
    """Whether as many observations fit within the limit as would under a right model.

    Verified matches leave false tracks too, but those miss by far. A wrong minimum leaves near misses.
    """
    errors_px = structure.errors_px[plausible & ~np.isnan(structure.errors_px)]
    fitting = np.count_nonzero(errors_px < limit_px if verified else structure.inliers & plausible)
    if verified and fitting >= VERIFIED_SHARE * len(errors_px):
        errors_px = errors_px[errors_px < NEAR_MISS * limit_px]
    return bool(fitting > 0 and fitting >= CLEAN_SHARE * len(errors_px))


def _is_whole(checked: Checked) -> bool:
    """Among many outliers, a few sparse views have too few true observations for any start to place them."""
    trusted, num_obs = checked.verdict.trusted, np.diff(checked.rays.by_view[0])
    is_unlucky = (num_obs < 2 * MIN_SUPPORT) & (checked.verdict.typical_share < VERIFIED_SHARE)
    return bool((trusted | is_unlucky).mean() >= WHOLE_SHARE and trusted.mean() >= NEARLY_WHOLE_SHARE)


def _is_final(results: list[tuple[float, Found]], plausible: np.ndarray, search: Search) -> bool:
    """Whether more starts would be wasted. `results` have their costs, and the best comes first.

    That two starts agree is not enough: windows that are wrong alike lead to the same wrong minimum.
    """
    cost, best = results[0]
    structure, limit_px = best.checked.structure, search.max_error_px
    median_px = _median_error_px(structure)
    in_windows = np.median([_median_error_px(solved.structure) for solved in best.windows] or [0.0])
    is_tight = median_px <= MAX_ERROR_GROWTH * in_windows + 0.01
    links_hold = search.verified or not len(best.broken)  # a database's pairs are heard later, by `unfold`
    is_whole = _is_whole(best.checked) and links_hold
    if is_tight and is_whole and _explains(structure, plausible, limit_px, search.verified):
        return True
    if len(results) < (2 if search.verified and is_tight else 3) or results[1][0] >= 1.02 * cost:
        return False
    if search.verified:
        limit_px = max(limit_px, NOISE_LIMIT * median_px)
    return _explains(structure, plausible, limit_px, search.verified)


def _seed_value(solved: SolvedWindow) -> float:
    """High for many inliers with parallax, and a low error."""
    parallax = np.minimum(solved.structure.parallax_deg[solved.window.rays.track], 8)
    return float(parallax[solved.structure.inliers].sum() / (solved.cost + 0.5))


def _as_start(solved: SolvedWindow, num_views: int, plausible: np.ndarray) -> Start:
    poses, own = Poses.unknown(num_views), solved.poses.only(solved.fitting)
    poses.rotations[solved.window.views], poses.centres[solved.window.views] = own.rotations, own.centres
    return Start(poses, [solved], plausible)


def _origins(windows: list[SolvedWindow], num_views: int) -> np.ndarray:
    """A view's origin is that of its best window. A view in none follows a keyframe."""
    origins = np.full(num_views, "keyframe", dtype=object)
    for solved in sorted(windows, key=lambda solved: -solved.cost):
        origins[solved.window.views[solved.fitting]] = solved.origin
    return origins
