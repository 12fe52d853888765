"""Find checked poses for a connected scene, with more effort only where less has failed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gasfm_cli.geometry.compiled import on_all_cores
from gasfm_cli.geometry.covisibility import WINDOW_VIEWS, neighbours
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.network.predictor import Predictor
from gasfm_cli.reconstruction.join import join_windows
from gasfm_cli.reconstruction.repair import Checked, check_and_repair, follow_keyframes
from gasfm_cli.reconstruction.settle import Settled, mean_error_px, settle
from gasfm_cli.reconstruction.stages import Stages
from gasfm_cli.reconstruction.two_view import pair_solutions, settle_pair, verified
from gasfm_cli.reconstruction.verification import broken_links
from gasfm_cli.reconstruction.windows import choose_keyframes, cut_window, plan_windows
from gasfm_cli.scene import Poses

CLEAN_SHARE = 0.85  # with this many inliers, a complete first result needs no second
FEW_VIEWS = 4  # up to here every start is tried: they cost little, and no other windows outvote a wrong one
SEED_WINDOWS, SEED_PAIRS = 2, 3


@dataclass(frozen=True, eq=False)
class Found:
    checked: Checked
    windows: list[Settled]
    broken: np.ndarray  # (num_links, 2) neighbouring views whose shared tracks do not fit


@dataclass(frozen=True)
class Search:
    predictor: Predictor
    stages: Stages
    max_error_px: float
    seed: int

    def settle_windows(self, rays: Rays, plan: list[np.ndarray]) -> list[Settled]:
        with self.stages("windows"):
            windows = on_all_cores(lambda k: cut_window(rays, plan[k], self.seed + k), range(len(plan)))
        with self.stages("network"):
            predictions = self.predictor.predict([window.core for window in windows])

        def settle_one(k: int) -> Settled:
            self.stages.advance()
            return settle(windows[k], predictions[k], self.max_error_px)

        with self.stages("settle", len(windows)):
            return on_all_cores(settle_one, range(len(windows)))

    def _from_windows(self, rays: Rays, cover: int) -> tuple[Poses, list[Settled]]:
        with self.stages("windows"):
            leader = choose_keyframes(rays)
            is_key = leader == np.arange(rays.num_views)
            keyframes = rays if is_key.all() else rays.select(is_key[rays.view])
            plan = plan_windows(keyframes, cover)
        windows = self.settle_windows(keyframes, plan)
        with self.stages("join"):
            return follow_keyframes(rays, join_windows(keyframes, windows), leader, self.max_error_px), windows

    def _starts(self, rays: Rays) -> Iterator[tuple[Poses, list[Settled]]]:
        """Poses to repair and grow from, and the windows behind them, in order of cost."""
        yield self._from_windows(rays, cover=2)
        if rays.num_views == 2:
            with self.stages("two-view"):
                found = pair_solutions(rays, 0, 1, self.max_error_px)
            yield from (_as_start(settled, 2) for settled in found[:2])
        with self.stages("two-view"):
            filtered = rays.select(verified(rays, self.max_error_px, self.seed))
        poses, windows = self._from_windows(filtered, cover=4)
        yield poses, windows
        best = sorted(windows, key=_seed_value, reverse=True)[:SEED_WINDOWS]
        yield from (_as_start(settled, rays.num_views) for settled in best)
        with self.stages("two-view"):
            near = neighbours(filtered, WINDOW_VIEWS)
            strongest = np.argsort(-near.shared[:, 0], kind="stable")[:SEED_PAIRS].tolist()
            pairs = {(min(a, b), max(a, b)) for a in strongest for b in near.views[a].tolist() if b >= 0}
            found = [
                settled
                for a, b in sorted(pairs)
                for settled in settle_pair(filtered, a, b, self.max_error_px, self.seed)
            ]
        yield from (_as_start(settled, rays.num_views) for settled in sorted(found, key=_seed_value, reverse=True)[:1])

    def run(self, rays: Rays) -> Found:
        results: list[tuple[float, Found]] = []
        with self.stages("windows"):
            near = neighbours(rays, WINDOW_VIEWS - 1)
        for poses, windows in self._starts(rays):
            with self.stages("check"):
                checked = check_and_repair(rays, poses, _origins(windows, rays.num_views), self.max_error_px, self.seed)
                views, ranks = np.nonzero(broken_links(rays, near, checked.poses, checked.structure))
                found = Found(checked, windows, np.stack([views, near.views[views, ranks]], axis=1))
                results.append((mean_error_px(checked.structure, self.max_error_px), found))
            results.sort(key=lambda result: result[0])
            if rays.num_views <= FEW_VIEWS:
                continue
            cost, best = results[0]
            confirmed = len(results) > 1 and results[1][0] < 1.02 * cost and best.checked.verdict.trusted.any()
            flawless = best.checked.verdict.trusted.all() and not len(best.broken)
            if (flawless and (confirmed or best.checked.structure.inliers.mean() >= CLEAN_SHARE)) or (
                confirmed and len(results) > 2
            ):
                break
        return results[0][1]


def _seed_value(settled: Settled) -> float:
    """High for many inliers with parallax, and a low error."""
    parallax = np.minimum(settled.structure.parallax_deg[settled.window.rays.track], 8)
    return float(parallax[settled.structure.inliers].sum() / (settled.cost + 0.5))


def _as_start(settled: Settled, num_views: int) -> tuple[Poses, list[Settled]]:
    poses, own = Poses.unknown(num_views), settled.poses.only(settled.fitting)
    poses.rotations[settled.window.views], poses.centres[settled.window.views] = own.rotations, own.centres
    return poses, [settled]


def _origins(windows: list[Settled], num_views: int) -> np.ndarray:
    """A view's origin is that of its best window. A view in none follows a keyframe."""
    origins = np.full(num_views, "keyframe", dtype=object)
    for settled in sorted(windows, key=lambda settled: -settled.cost):
        origins[settled.window.views[settled.fitting]] = settled.origin
    return origins
