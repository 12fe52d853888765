"""Cut the planned windows from the scene, have the network predict their poses, and solve each."""

from __future__ import annotations

import numpy as np

from gasfm_cli.geometry.rays import Rays
from gasfm_cli.runtime.compiled import on_all_cores
from gasfm_cli.sfm.context import Context
from gasfm_cli.sfm.initialize.windows.plan import cut_window
from gasfm_cli.sfm.initialize.windows.solve import SURE_CHANCE, SolvedWindow, solve_window


def solve_windows(
    rays: Rays, plan: list[np.ndarray], context: Context, max_error_px: float, skip_sure_twins: bool = False
) -> list[SolvedWindow]:
    """With `skip_sure_twins`, a window's depth-reversed twin is tried only where the network is unsure."""
    with context.stages("windows"):
        windows = on_all_cores(lambda k: cut_window(rays, plan[k], context.seed + k), range(len(plan)))
    with context.stages("network"):
        predictions = context.predictor.predict([window.core for window in windows])

    def solve_one(k: int) -> SolvedWindow:
        context.stages.advance()
        is_sure = skip_sure_twins and predictions[k].twin_chance < SURE_CHANCE
        return solve_window(windows[k], predictions[k], max_error_px, twin=not is_sure)

    with context.stages("solve windows", len(windows)):
        return on_all_cores(solve_one, range(len(windows)))
