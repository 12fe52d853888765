"""Let position priors take drift and doming out of a model, as far as the tracks allow."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from gasfm_cli.geometry.alignment import Similarity
from gasfm_cli.optim.bundle.position_priors import OUTLIER_SIGMAS, PositionPriors
from gasfm_cli.optim.bundle.solver import Estimate, Reduced
from gasfm_cli.scene import Poses, Priors
from gasfm_cli.sfm.georeference.fit import MIN_SIGMA_M, Fit, fit_priors
from gasfm_cli.sfm.model import Adjustment

log = logging.getLogger(__name__)

RUN = 3  # views in a row that are held out together
WEIGHTS = (1.0, 10.0, 100.0)  # against the observations, whose errors are less independent than they seem
MIN_EVIDENCE, MORE_EVIDENCE = 12.0, 3.0  # chi-square: for any adjustment, and for each larger weight
MAX_COST_GROWTH = 0.1  # of the observations' cost
ROUNDS, MAX_ITERATIONS = 2, 12  # a second round sees the priors' true noise, which a bent model hides
RAYLEIGH, HALF_NORMAL = 1.177, 0.674  # median misses in two dimensions and in one, in standard deviations


def transformed(estimate: Estimate, similarity: Similarity) -> Estimate:
    points = estimate.points.copy()
    points[:, :3] = similarity.of_points(points[:, :3])
    intrinsics = estimate.intrinsics
    if intrinsics.rig_layout is not None:
        sensor_from_rig = intrinsics.rig_layout.sensor_from_rig * (1, 1, 1, similarity.scale)
        intrinsics = replace(intrinsics, rig_layout=replace(intrinsics.rig_layout, sensor_from_rig=sensor_from_rig))
    cameras = similarity.of_poses(Poses.from_matrices(estimate.cameras)).cam_from_world
    return replace(estimate, cameras=cameras, points=points, intrinsics=intrinsics)


def _weighted(priors: Priors, fit: Fit, weight: float) -> PositionPriors:
    """A prior's own covariance counts where it claims no more than the fit shows."""
    vertical = fit.vertical_miss / HALF_NORMAL if fit.uses_heights else np.inf
    seen = np.maximum([fit.horizontal_miss / RAYLEIGH] * 2 + [vertical], MIN_SIGMA_M)
    return PositionPriors(priors.position, np.fmax(priors.sigma, seen), weight)


def _evidence(before: np.ndarray, after: np.ndarray, position_priors: PositionPriors) -> float:
    """The fall in chi-square between two sets of misses (num_views, 3), less for misses that come in runs.

    A receiver's errors change slowly, so its fixes are worth fewer than they number.
    """
    known = np.isfinite(before[:, 0])
    old, new = (
        np.nan_to_num(misses / position_priors.sigma)[known].clip(-OUTLIER_SIGMAS, OUTLIER_SIGMAS)
        for misses in (before, after)
    )
    correlation = ((new[1:] * new[:-1]).sum(axis=0) / (np.square(new).sum(axis=0) + 1e-12)).clip(0, 0.95)
    variance = np.square(new).mean(axis=0).clip(0.05, None)
    return float(((old**2 - new**2).sum(axis=0) / variance * (1 - correlation) / (1 + correlation)).sum())


def _held_out_misses(
    problem: Adjustment, estimate: Estimate, reduced: Reduced, position_priors: PositionPriors, misses: np.ndarray
) -> tuple[np.ndarray, float]:
    """To first order, each view's miss after an adjustment with the other half of the priors; and what that costs."""
    bundle = problem.bundle
    rotations = estimate.cameras[:, :, :3]
    half = np.arange(len(misses)) // RUN % 2
    after = misses.copy()
    growth = 0.0
    for held_out in (half == 0, half == 1):
        rest = replace(
            position_priors,
            position=np.where(held_out[:, None], np.nan, position_priors.position),
            weight=2 * position_priors.weight,
        )
        options = replace(problem.options, position_priors=rest)
        inverse, rhs = bundle.system(
            bundle.with_position_priors(reduced, estimate, options), estimate, options, options.damping
        )
        if inverse is None:
            return misses, np.inf
        step = inverse(rhs)
        after[held_out] -= np.einsum("vab,va->vb", rotations, bundle.view_steps(estimate, step)[:, 3:])[held_out]
        growth += step @ bundle.pattern.times(reduced.matrix, step) / (2 * estimate.cost)
    return after, growth


def _best_weight(problem: Adjustment, estimate: Estimate, priors: Priors, fit: Fit) -> float | None:
    """By cross-validation, so that the model does not follow the priors' noise. Most models need none."""
    reduced = problem.bundle.reduce(estimate, problem.options)
    best = baseline = None
    needed = MIN_EVIDENCE
    for weight in WEIGHTS:
        position_priors = _weighted(priors, fit, weight)
        after, growth = _held_out_misses(problem, estimate, reduced, position_priors, fit.misses)
        evidence = _evidence(fit.misses, after, position_priors)
        baseline = min(evidence, 0.0) if baseline is None else baseline  # the fit itself had seen every prior
        if growth > MAX_COST_GROWTH or evidence - baseline < -MORE_EVIDENCE:
            break
        if evidence - baseline > needed:
            best, needed = weight, evidence - baseline + MORE_EVIDENCE
    return best


def straightened(
    problem: Adjustment, estimate: Estimate, priors: Priors, fit: Fit, keep_scale: bool
) -> tuple[Estimate, Fit, PositionPriors] | None:
    """Adjusted with the priors, if that brings the cameras plainly nearer to them at little cost to the tracks.

    Drift and doming are what the tracks resist least. A receiver's errors do not look like them, and so gain little.
    """
    bundle, options = problem.bundle, problem.options
    estimate = bundle.solve_points(estimate, options)  # for its cost
    first_cost = estimate.cost
    result = None
    for _ in range(ROUNDS):
        weight = _best_weight(problem, estimate, priors, fit)
        if weight is None:
            break
        position_priors = _weighted(priors, fit, weight)
        trial = bundle.solve(estimate, replace(options, position_priors=position_priors, max_iterations=MAX_ITERATIONS))
        trial = bundle.solve_points(trial, options)
        again = fit_priors(Poses.from_matrices(trial.cameras), priors, keep_scale, fit.uses_heights)
        if again is None:
            break
        growth = trial.cost / first_cost - 1
        evidence = _evidence(fit.misses, again.misses, position_priors)
        is_kept = growth <= MAX_COST_GROWTH and evidence >= MIN_EVIDENCE
        log.info(
            "Adjusting with the positions at weight %g cuts their chi-square by %.0f and costs the tracks %.1f%%: %s.",
            weight,
            evidence,
            100 * growth,
            "kept" if is_kept else "undone",
        )
        if not is_kept:
            break
        result = transformed(trial, again.similarity), again, position_priors
        estimate, fit, _ = result
    return result
