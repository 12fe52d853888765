"""How good a start is on single windows: a view and its 7 most covisible neighbours."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import mannwhitneyu

from benchmarks.share_inputs import Input
from gasfm_cli.geometry.bundle.unknowns import Measured
from gasfm_cli.geometry.covisibility import WINDOW_VIEWS, neighbours
from gasfm_cli.geometry.rotations import errors_deg
from gasfm_cli.geometry.solver import Solver
from gasfm_cli.network.predictor import Predicted, Predictor
from gasfm_cli.reconstruction.calibration.cameras import Calibration
from gasfm_cli.reconstruction.calibration.focal import with_network_focal
from gasfm_cli.reconstruction.calibration.probe import calibrate_windows, wide_error_px
from gasfm_cli.reconstruction.methods import free_cameras
from gasfm_cli.reconstruction.options import Options
from gasfm_cli.reconstruction.windows.plan import MIN_SHARED, Window, cut_window
from gasfm_cli.reconstruction.windows.settle import SURE_CHANCE, positions_for, settle

WINDOWS_PER_SCENE = 40
RIGHT_DEG = 1.0  # of mean rotation error
MAX_ERROR_PX = Options().max_error_px


@dataclass(frozen=True)
class WindowFigures:
    """Of one input. The shares are percentages of its windows."""

    error_deg: float  # the mean, before any settling
    right_alone: float
    right_with_twin: float
    right_from_truth: float  # from the true rotations: what a window's own tracks allow
    sure: float  # that the twin is not needed
    sure_but_wrong: float  # where it was
    focal_error: float  # the median, in percent; NaN for known intrinsics
    outlier_auroc: float  # NaN if none were put in


def _settled_rotations(
    calibration: Calibration, rays: Measured, window: Window, predicted: Predicted, twin: bool
) -> np.ndarray:
    """Guessed lenses are adjusted too, on this window alone."""
    if not rays.lenses.any_free:
        return settle(window, predicted, MAX_ERROR_PX, twin).poses.rotations
    wide_px = wide_error_px(rays.lenses, MAX_ERROR_PX)
    settled = settle(window, predicted, wide_px, twin)
    return calibrate_windows(calibration, rays, [settled], wide_px, MAX_ERROR_PX).poses.rotations


def _auroc(scores: np.ndarray, moved: np.ndarray) -> float:
    if not moved.any():
        return np.nan
    return float(mannwhitneyu(scores[moved], scores[~moved]).statistic / moved.sum() / (~moved).sum())


def window_figures(given: Input, predictor: Predictor) -> WindowFigures | None:
    calibration = Calibration.of(given.tracks, free_cameras(given.tracks, "auto"))
    scene, true = calibration.measure(given.tracks), given.true_rotations
    near = neighbours(scene, WINDOW_VIEWS - 1)
    centres = np.flatnonzero(near.shared[:, -1] >= MIN_SHARED)
    rows, errors, focal_errors, scores, moved = [], [], [], [], []
    for centre in centres[:: len(centres) // WINDOWS_PER_SCENE + 1].tolist():
        window = cut_window(scene, np.sort([centre, *near.views[centre]]), centre)
        if np.isnan(true[window.views]).any():
            continue
        rays = scene
        if scene.lenses.any_free:
            rays = scene.through(with_network_focal(scene, [window.views], predictor))
            window = replace(window, rays=rays.compact(window.obs, window.views))
            focal_errors.append(np.median(np.abs(rays.focal_px / given.true_focal_px - 1)[window.views]))
        (predicted,) = predictor.predict([window.core])
        ideal = replace(predicted, solution=positions_for(Solver(window.core), true[window.views]))
        starts = ((predicted, False), (predicted, True), (ideal, False))
        found = [_settled_rotations(calibration, rays, window, start, twin) for start, twin in starts]
        error, *settled = (
            errors_deg(rotations, true[window.views]).mean() if np.isfinite(rotations).all() else np.inf
            for rotations in (predicted.solution.cameras[:, :, :3], *found)
        )
        sure = predicted.twin_chance < SURE_CHANCE
        alone, with_twin, from_truth = np.less(settled, RIGHT_DEG)
        rows.append((alone, with_twin, from_truth, sure, sure and with_twin and not alone))
        errors.append(error)
        scores.append(predicted.outlier_scores)
        moved.append(given.moved[window.obs[: window.core.num_obs]])
    if not rows:
        return None
    alone, with_twin, from_truth, sure, wrong = 100 * np.mean(rows, axis=0)
    focal_error = 100 * float(np.nanmedian(focal_errors)) if focal_errors else np.nan
    auroc = _auroc(np.concatenate(scores), np.concatenate(moved))
    return WindowFigures(float(np.mean(errors)), alone, with_twin, from_truth, sure, wrong, focal_error, auroc)
