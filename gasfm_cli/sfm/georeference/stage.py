"""Bring a model into the frame of its position priors, and let them straighten it as far as the tracks allow."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from gasfm_cli.geometry.alignment import Similarity
from gasfm_cli.optim.bundle.position_priors import OUTLIER_SIGMAS, PositionPriors
from gasfm_cli.optim.bundle.solver import Reduced
from gasfm_cli.scene import Priors
from gasfm_cli.sfm.georeference.fit import Fit, fit_priors
from gasfm_cli.sfm.part import Georeference
from gasfm_cli.sfm.refine.stage import Refined

MAX_MISS = 0.5  # of the fixes' radius: priors that miss by more say nothing of the scale
MAX_OUTLIER_SHARE, COARSE_MISS = 0.05, 0.15  # beyond which a warning is due; the miss is a share of the radius
RUN = 3  # views in a row that are held out together
MIN_SIGMA_M = 0.02
WEIGHTS = (1.0, 10.0, 100.0)  # against the observations, whose errors are less independent than they seem
MIN_EVIDENCE, MORE_EVIDENCE = 12.0, 3.0  # chi-square: for any adjustment, and for each larger weight
MAX_COST_GROWTH = 0.1  # of the observations' cost
ROUNDS, MAX_ITERATIONS = 2, 12  # a second round sees the priors' true noise, which a bent model hides
RAYLEIGH, HALF_NORMAL = 1.177, 0.674  # median misses in two dimensions and in one, in standard deviations


@dataclass(frozen=True, eq=False)
class Placed:
    refined: Refined
    georeference: Georeference | None = None
    is_bent_by_priors: bool = False  # so that an adjustment without them would undo it
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def _transformed(refined: Refined, similarity: Similarity) -> Refined:
    estimate, points = refined.estimate, refined.estimate.points.copy()
    points[:, :3], intrinsics = similarity.of_points(points[:, :3]), estimate.intrinsics
    if intrinsics.rig_layout is not None:
        intrinsics = replace(
            intrinsics,
            rig_layout=replace(
                intrinsics.rig_layout,
                sensor_from_rig=intrinsics.rig_layout.sensor_from_rig * (1, 1, 1, similarity.scale),
            ),
        )
    estimate = replace(
        estimate, cameras=similarity.of_poses(refined.poses).cam_from_world, points=points, intrinsics=intrinsics
    )
    return replace(refined, rays=refined.rays.with_intrinsics(intrinsics), estimate=estimate)


def _anchors(priors: Priors, fit: Fit, weight: float) -> PositionPriors:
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
    refined: Refined, reduced: Reduced, position_priors: PositionPriors, misses: np.ndarray
) -> tuple[np.ndarray, float]:
    """To first order, each view's miss after an adjustment with the other half of the priors; and what that costs."""
    bundle, estimate, rotations = refined.bundle, refined.estimate, refined.poses.rotations
    half, after, growth = np.arange(len(misses)) // RUN % 2, misses.copy(), 0.0
    for held_out in (half == 0, half == 1):
        rest = replace(
            position_priors,
            position=np.where(held_out[:, None], np.nan, position_priors.position),
            weight=2 * position_priors.weight,
        )
        options = replace(refined.options, position_priors=rest)
        inverse, rhs = bundle.system(
            bundle.with_anchors(reduced, estimate, options), estimate, options, options.damping
        )
        if inverse is None:
            return misses, np.inf
        step = inverse(rhs)
        after[held_out] -= np.einsum("vab,va->vb", rotations, bundle.view_steps(estimate, step)[:, 3:])[held_out]
        growth += step @ bundle.pattern.times(reduced.matrix, step) / (2 * estimate.cost)
    return after, growth


def _best_weight(refined: Refined, priors: Priors, fit: Fit) -> float | None:
    """By cross-validation, so that the model does not follow the priors' noise. Most models need none."""
    reduced, best, needed, baseline = refined.bundle.reduce(refined.estimate, refined.options), None, MIN_EVIDENCE, None
    for weight in WEIGHTS:
        position_priors = _anchors(priors, fit, weight)
        after, growth = _held_out_misses(refined, reduced, position_priors, fit.misses)
        evidence = _evidence(fit.misses, after, position_priors)
        baseline = min(evidence, 0.0) if baseline is None else baseline  # the fit itself had seen every prior
        if growth > MAX_COST_GROWTH or evidence - baseline < -MORE_EVIDENCE:
            break
        if evidence - baseline > needed:
            best, needed = weight, evidence - baseline + MORE_EVIDENCE
    return best


def _straightened(refined: Refined, priors: Priors, fit: Fit, keep_scale: bool) -> tuple[Refined, Fit] | None:
    """Adjusted with the priors, if that brings the cameras plainly nearer to them at little cost to the tracks.

    Drift and doming are what the tracks resist least. A receiver's errors do not look like them, and so gain little.
    """
    bundle, options, result = refined.bundle, refined.options, None
    allowed = (1 + MAX_COST_GROWTH) * refined.estimate.cost
    for _ in range(ROUNDS):
        weight = _best_weight(refined, priors, fit)
        if weight is None:
            break
        position_priors = _anchors(priors, fit, weight)
        trial = bundle.solve(
            refined.estimate, replace(options, position_priors=position_priors, max_iterations=MAX_ITERATIONS)
        )
        candidate = replace(
            refined, rays=refined.rays.with_intrinsics(trial.intrinsics), estimate=bundle.solve_points(trial, options)
        )
        again = fit_priors(candidate.poses, priors, keep_scale, fit.uses_heights)
        if (
            again is None
            or candidate.estimate.cost > allowed
            or _evidence(fit.misses, again.misses, position_priors) < MIN_EVIDENCE
        ):
            break
        result = _transformed(candidate, again.similarity), again
        refined, fit = result
    return result


def _warnings(fit: Fit) -> list[str]:
    warnings, outliers = [], int(fit.outliers.sum())
    if not fit.uses_heights and np.isfinite(fit.vertical_miss):
        span = np.nanmax(fit.misses[:, 2]) - np.nanmin(fit.misses[:, 2])
        warnings.append(
            f"The GPS heights disagree with the model, by {span:.0f} m "
            "from end to end. They were left out, and the cameras taken to be about level."
        )
    if fit.horizontal_miss > COARSE_MISS * fit.radius:
        warnings.append(
            f"The GPS positions miss the cameras by {fit.horizontal_miss:.1f} m, "
            "so the scale and the heading are rough."
        )
    if outliers > MAX_OUTLIER_SHARE * np.isfinite(fit.horizontal).sum():
        warnings.append(
            f"The GPS positions of {outliers} views are up to {np.nanmax(fit.horizontal):.0f} m from the model, "
            "and were given no weight."
        )
    return warnings


def place(refined: Refined, priors: Priors | None, keep_scale: bool) -> Placed:
    """`priors` are in a local frame. With `keep_scale`, a rig has given the scale already."""
    if priors is None:
        return Placed(refined)
    fit = fit_priors(refined.poses, priors, keep_scale)
    if fit is None:
        return Placed(refined, notes=["Fewer than three views have distinct GPS positions, so these were not used."])
    if not fit.horizontal_miss < MAX_MISS * fit.radius:
        warning = (
            f"The GPS positions were not used: they miss the cameras by {fit.horizontal_miss:.1f} m, "
            f"and spread over only {2 * fit.radius:.1f} m."
        )
        return Placed(refined, warnings=[warning])
    refined = _transformed(refined, fit.similarity)
    straightened = _straightened(refined, priors, fit, keep_scale)
    refined, fit = straightened or (refined, fit)
    georeference = Georeference(
        origin=priors.origin,
        num_priors=int((np.isfinite(fit.horizontal) & ~fit.outliers).sum()),
        num_outliers=int(fit.outliers.sum()),
        horizontal_error_m=round(fit.horizontal_miss, 3),
        vertical_error_m=round(fit.vertical_miss, 3) if fit.uses_heights else None,
        adjusted=straightened is not None,
    )
    notes = ["The cameras lie on one line, so the roll about it comes from the photos' up direction."] * fit.is_line
    return Placed(refined, georeference, straightened is not None, _warnings(fit), notes)
