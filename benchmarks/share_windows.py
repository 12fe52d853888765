"""How good a start is on single windows: a view and its 7 most covisible neighbours."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import mannwhitneyu

from benchmarks.share_inputs import Input
from gasfm_cli.geometry.camera.intrinsics import Observations
from gasfm_cli.geometry.rotations import errors_deg
from gasfm_cli.geometry.view_graph.covisibility import WINDOW_VIEWS, neighbours
from gasfm_cli.network.predictor import Predicted, Predictor
from gasfm_cli.optim.ray_solver import Solver
from gasfm_cli.sfm.calibration.cameras import Calibration
from gasfm_cli.sfm.initialize.first_calibration import calibrate_windows, wide_error_px
from gasfm_cli.sfm.initialize.focal_guesses import with_network_focal
from gasfm_cli.sfm.initialize.windows.plan import MIN_SHARED, Window, cut_window
from gasfm_cli.sfm.initialize.windows.solve import SURE_CHANCE, positions_for, solve_window
from gasfm_cli.sfm.options import Options

WINDOWS_PER_SCENE = 40
RIGHT_DEG = 1.0  # of mean rotation error
MAX_ERROR_PX = Options().max_error_px


@dataclass(frozen=True, eq=False)
class WindowTrial:
    error_deg: float  # before any settling
    right_alone: bool
    right_with_twin: bool
    right_from_truth: bool  # from the true rotations: what the window's own tracks allow
    sure: bool  # that the twin is not needed
    focal_error: float  # as a share, the median over its views; NaN for known intrinsics
    outlier_scores: np.ndarray
    moved: np.ndarray  # which of the scored observations are outliers that were put in


def _settled_rotations(
    calibration: Calibration, rays: Observations, window: Window, predicted: Predicted, twin: bool
) -> np.ndarray:
    """Guessed lenses are adjusted too, on this window alone."""
    if not rays.intrinsics.any_free:
        return solve_window(window, predicted, MAX_ERROR_PX, twin).poses.rotations
    wide_px = wide_error_px(rays.intrinsics, MAX_ERROR_PX)
    solved = solve_window(window, predicted, wide_px, twin)
    return calibrate_windows(calibration, rays, [solved], wide_px, MAX_ERROR_PX).poses.rotations


def try_windows(given: Input, predictor: Predictor) -> Iterator[WindowTrial]:
    calibration = Calibration.of(given.tracks, Options().free_cameras(given.tracks))
    scene, true = calibration.measure(given.tracks), given.true_rotations
    near = neighbours(scene, WINDOW_VIEWS - 1)
    centres = np.flatnonzero(near.shared[:, -1] >= MIN_SHARED)
    for centre in centres[:: len(centres) // WINDOWS_PER_SCENE + 1].tolist():
        window = cut_window(scene, np.sort([centre, *near.views[centre]]), centre)
        if np.isnan(true[window.views]).any():
            continue
        rays, focal_error = scene, np.nan
        if scene.intrinsics.any_free:
            rays = scene.with_intrinsics(with_network_focal(scene, [window.views], predictor))
            window = replace(window, rays=rays.compact(window.obs, window.views))
            focal_error = np.median(np.abs(rays.focal_px / given.true_focal_px - 1)[window.views])
        (predicted,) = predictor.predict([window.core])
        ideal = replace(predicted, solution=positions_for(Solver(window.core), true[window.views]))
        starts = ((predicted, False), (predicted, True), (ideal, False))
        found = [_settled_rotations(calibration, rays, window, start, twin) for start, twin in starts]
        error, *solved = (
            errors_deg(rotations, true[window.views]).mean() if np.isfinite(rotations).all() else np.inf
            for rotations in (predicted.solution.cameras[:, :, :3], *found)
        )
        alone, with_twin, from_truth = np.less(solved, RIGHT_DEG).tolist()
        sure, moved = predicted.twin_chance < SURE_CHANCE, given.moved[window.obs[: window.core.num_obs]]
        yield WindowTrial(error, alone, with_twin, from_truth, sure, focal_error, predicted.outlier_scores, moved)


def window_figures(trials: list[WindowTrial]) -> dict[str, float]:
    """Over all of the windows at once."""
    scores, moved = np.concatenate([t.outlier_scores for t in trials]), np.concatenate([t.moved for t in trials])
    pairs = moved.sum() * (~moved).sum()
    focal_errors = [t.focal_error for t in trials if np.isfinite(t.focal_error)]
    return {
        "windows": len(trials),
        "mean error, °": np.mean([t.error_deg for t in trials]),
        "right alone, %": 100 * np.mean([t.right_alone for t in trials]),
        "right with the twin, %": 100 * np.mean([t.right_with_twin for t in trials]),
        "right from the truth, %": 100 * np.mean([t.right_from_truth for t in trials]),
        "sure, %": 100 * np.mean([t.sure for t in trials]),
        "sure, yet needs the twin": sum(t.sure and t.right_with_twin and not t.right_alone for t in trials),
        "median focal error, %": 100 * np.median(focal_errors) if focal_errors else np.nan,
        "outlier AUROC": mannwhitneyu(scores[moved], scores[~moved]).statistic / pairs if pairs else np.nan,
    }
