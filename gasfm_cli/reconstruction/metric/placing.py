"""Bring a model into the frame of its position priors, and let them straighten it as far as the tracks allow."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from gasfm_cli.geometry.alignment import Similarity
from gasfm_cli.geometry.bundle.anchors import Anchors
from gasfm_cli.reconstruction.adjustment.refine import Refined
from gasfm_cli.reconstruction.metric.fit import Fit, fit_priors
from gasfm_cli.reconstruction.part import Georeference
from gasfm_cli.scene import Priors

MAX_MISS = 0.35  # of the fixes' radius: priors that miss by more say nothing of the scale
MAX_OUTLIER_SHARE = 0.02  # beyond which a warning is due
MIN_SIGMA_M = 0.02
WEIGHTS = (1.0, 30.0, 1000.0)  # against the observations, whose errors are less independent than they seem
WORTHWHILE = 0.85  # of the median miss, which a weight must get under
MAX_COST_GROWTH = 0.1  # of the observations' cost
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
    points[:, :3], lenses = similarity.of_points(points[:, :3]), estimate.lenses
    if lenses.mounts is not None:
        lenses = replace(
            lenses,
            mounts=replace(lenses.mounts, sensor_from_rig=lenses.mounts.sensor_from_rig * (1, 1, 1, similarity.scale)),
        )
    estimate = replace(
        estimate, cameras=similarity.of_poses(refined.poses).cam_from_world, points=points, lenses=lenses
    )
    return replace(refined, rays=refined.rays.through(lenses), estimate=estimate)


def _anchors(priors: Priors, fit: Fit, weight: float) -> Anchors:
    """A prior's own covariance counts where it claims no more than the fit shows."""
    vertical = fit.vertical_miss / HALF_NORMAL if fit.uses_heights else np.inf
    seen = np.maximum([fit.horizontal_miss / RAYLEIGH] * 2 + [vertical], MIN_SIGMA_M)
    return Anchors(priors.position, np.fmax(priors.sigma, seen), weight)


def _miss(fit: Fit) -> float:
    return float(np.hypot(fit.horizontal_miss, fit.vertical_miss if fit.uses_heights else 0))


def _straightened(refined: Refined, priors: Priors, fit: Fit, keep_scale: bool) -> tuple[Refined, Fit] | None:
    """Adjusted with the priors, if that brings the cameras plainly nearer to them at little cost to the tracks.

    Drift and doming are what the tracks resist least. The errors of a receiver do not look like them, so they gain little.
    """
    bundle, options, best = refined.bundle, refined.options, None
    allowed = (1 + MAX_COST_GROWTH) * refined.estimate.cost
    for weight in WEIGHTS:
        trial = bundle.solve(
            refined.estimate, replace(options, anchors=_anchors(priors, fit, weight), tolerance=options.tolerance / 10)
        )
        if bundle.solve_points(trial, options).cost > allowed:
            break
        candidate = replace(refined, rays=refined.rays.through(trial.lenses), estimate=trial)
        again = fit_priors(candidate.poses, priors, keep_scale, fit.uses_heights)
        if again is not None and _miss(again) < WORTHWHILE * _miss(fit):
            refined, fit = best = _transformed(candidate, again.similarity), again
    return best


def _warnings(fit: Fit) -> list[str]:
    warnings, outliers = [], int(fit.outliers.sum())
    if not fit.uses_heights and np.isfinite(fit.vertical_miss):
        warnings.append(
            f"The GPS heights disagree with the model, by {np.nanmax(fit.misses[:, 2]) - np.nanmin(fit.misses[:, 2]):.0f} m "
            "from end to end. They were left out, and the cameras taken to be about level."
        )
    if outliers > MAX_OUTLIER_SHARE * np.isfinite(fit.horizontal).sum():
        warnings.append(
            f"The GPS positions of {outliers} views are up to {np.nanmax(fit.horizontal):.0f} m from the model, and were given no weight."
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
