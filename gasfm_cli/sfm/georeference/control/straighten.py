"""Let control points take doming and drift out of a model, as far as they are more exact than it.

The misses that no similarity removes have three sources: the marks, the survey, and the model's own errors. The
marks' noise is measured. The model's covariance follows from the tracks, up to an inflation for errors that are not
independent. The survey's noise and that inflation are chosen by their likelihood. Doming explains only misses of one
pattern, so those of a coarse survey are put down to the survey, and the model stays as it is.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import scipy

from gasfm_cli.geometry.alignment import Similarity
from gasfm_cli.geometry.camera.intrinsics import Observations
from gasfm_cli.optim.bundle.control import ControlledBundle, ControlTerm, MarkedPoints, by_similarity
from gasfm_cli.optim.bundle.solver import Estimate
from gasfm_cli.optim.linear.block_sparse import solve_columns
from gasfm_cli.sfm.georeference.control.placement import MIN_POINTS_TO_REJECT, radius_of
from gasfm_cli.sfm.georeference.straighten import MAX_COST_GROWTH
from gasfm_cli.sfm.model import Adjustment

log = logging.getLogger(__name__)

MAX_POINTS = 60  # in the adjustment; each costs three solutions of the reduced system per step
MIN_FREEDOM = 4  # coordinates beyond those that the similarity takes
SURVEY_SIGMAS = np.geomspace(1e-6, 1, 25)  # of the points' radius
VERTICAL_RATIOS = (1.0, 3.0)  # of the survey's vertical noise to its horizontal one
# Each inflation of the model's standard deviations, with the deviance by which it must beat none.
INFLATIONS = {1.0: 0.0, 3.0: 3.0, 10.0: 6.0, 30.0: 10.0}
MIN_ADVANTAGE = 2.0  # how many times more exact than the model's weakest mode a survey must be to adjust it
WRONG_POINT_DEVIANCE = 25.0  # that setting one point aside must gain, beyond what is usual for the others
DAMPINGS = (1e-11, 1e-9, 1e-7)  # the first that can be factorised, since it hides the weakest modes
MAX_ITERATIONS, TOLERANCE = 12, 1e-5


@dataclass(frozen=True, eq=False)
class Misses:
    """Of the coordinates that are known, in the survey's frame."""

    values: np.ndarray  # (num_known,)
    point: np.ndarray  # (num_known,) index
    is_vertical: np.ndarray  # (num_known,) bool
    gauge: np.ndarray  # (num_known, 6 or 7) what a similarity can absorb
    from_marks: np.ndarray  # (num_known, num_known) covariance
    from_model: np.ndarray  # the same
    radius: float

    def from_survey(self, sigma: float, ratio: float) -> np.ndarray:
        return np.diag(np.square(sigma * np.where(self.is_vertical, ratio, 1.0)))


@dataclass(frozen=True)
class Explanation:
    deviance: float  # -2 log of the restricted likelihood, and the inflation's penalty
    survey_sigma: float
    vertical_ratio: float
    inflation: float


def _misses(problem: Adjustment, estimate: Estimate, term: ControlTerm, mark_sigma_px: float) -> Misses | None:
    bundle, options = problem.bundle, problem.options
    reduced = bundle.reduce(estimate, options)
    inverse = next(filter(None, (bundle.system(reduced, estimate, options, own)[0] for own in DAMPINGS)), None)
    if inverse is None:
        return None
    marked = MarkedPoints.of(term.marks, estimate)
    known = np.isfinite(term.surveyed)
    moved = term.similarity.of_points(marked.points)
    linear = term.similarity.scale * term.similarity.rotation
    gauge = by_similarity(moved - moved.mean(axis=0), term.keep_scale)[known]
    shape = scipy.linalg.null_space(gauge.T)
    jacobian = shape @ shape.T @ (linear @ marked.by_unknowns(bundle.layout))[known]
    from_model = options.noise_px**2 * jacobian @ solve_columns(inverse, jacobian)
    from_marks = mark_sigma_px**2 * scipy.linalg.block_diag(*(linear @ marked.covariance @ linear.T))
    point, axis = np.nonzero(known)
    return Misses(
        values=(moved - term.surveyed)[known],
        point=point,
        is_vertical=axis == 2,
        gauge=gauge,
        from_marks=from_marks[np.ix_(known.ravel(), known.ravel())],
        from_model=(from_model + from_model.T) / 2,
        radius=radius_of(term.surveyed),
    )


def _covariance(misses: Misses, sigma: float, ratio: float, inflation: float) -> np.ndarray:
    return misses.from_marks + misses.from_survey(sigma, ratio) + inflation**2 * misses.from_model


def _explain(misses: Misses, keep: np.ndarray) -> Explanation:
    """The likeliest sources of the misses in the mask `keep`."""
    shape = np.eye(len(keep))[:, keep] @ scipy.linalg.null_space(misses.gauge[keep].T)
    explanations = []
    for ratio, inflation in product(VERTICAL_RATIOS, INFLATIONS):
        others = shape.T @ _covariance(misses, 0.0, ratio, inflation) @ shape
        survey = shape.T @ misses.from_survey(1.0, ratio) @ shape
        variances, axes = scipy.linalg.eigh(others, survey)
        squares = np.square(axes.T @ shape.T @ misses.values)
        constant = np.linalg.slogdet(survey)[1] + INFLATIONS[inflation]
        for sigma in (misses.radius * SURVEY_SIGMAS).tolist():
            total = variances.clip(0) + sigma**2
            deviance = float((squares / total + np.log(total)).sum() + constant)
            explanations.append(Explanation(deviance, sigma, ratio, inflation))
    return min(explanations, key=lambda own: own.deviance)


def _surprise(misses: Misses, keep: np.ndarray, point: int, explanation: Explanation) -> float:
    """The fall in chi-square if this point is set aside."""
    covariance = _covariance(misses, explanation.survey_sigma, explanation.vertical_ratio, explanation.inflation)

    def chi_square(mask: np.ndarray) -> float:
        shape = scipy.linalg.null_space(misses.gauge[mask].T)
        values = shape.T @ misses.values[mask]
        return float(values @ np.linalg.solve(shape.T @ covariance[np.ix_(mask, mask)] @ shape, values))

    return chi_square(keep) - chi_square(keep & (misses.point != point))


def _without_wrong_points(misses: Misses) -> np.ndarray:
    """A mask of the misses, less those of points that neither the others' noise nor a bent model explains."""
    keep = np.ones(len(misses.values), bool)
    while len(points := np.unique(misses.point[keep]).tolist()) >= MIN_POINTS_TO_REJECT:
        explanation = _explain(misses, keep)
        worst = max(points, key=lambda point: _surprise(misses, keep, point, explanation))
        others = keep & (misses.point != worst)
        freedom = int(others.sum()) - misses.gauge.shape[1]
        if freedom < MIN_FREEDOM:
            break
        # Student's t: a few points give only a rough idea of the survey's noise.
        surprise = freedom * np.log1p(_surprise(misses, keep, worst, _explain(misses, others)) / freedom)
        if surprise < WRONG_POINT_DEVIANCE:
            break
        keep = others
    return keep


@dataclass(frozen=True, eq=False)
class Straightened:
    is_wrong: np.ndarray  # (num_points,) bool
    estimate: Estimate | None = None  # None if the model stays as it is
    similarity: Similarity | None = None
    term: ControlTerm | None = None  # with the weight that the survey's noise gives it


def straightened(
    problem: Adjustment,
    estimate: Estimate,
    marks: Observations,
    surveyed: np.ndarray,
    similarity: Similarity,
    *,
    keep_scale: bool,
    mark_sigma_px: float,
) -> Straightened:
    """`marks` has a track for each point of `surveyed` (num_points, 3), to which `similarity` brings the model."""
    is_wrong = np.zeros(len(surveyed), bool)
    known = np.isfinite(surveyed)
    if known.sum() < 7 + MIN_FREEDOM:
        return Straightened(is_wrong)
    estimate = problem.bundle.solve_points(estimate, problem.options)  # for its cost
    term = ControlTerm(marks, surveyed, np.eye(known.sum()), similarity, keep_scale)
    misses = _misses(problem, estimate, term, mark_sigma_px)
    if misses is None:
        return Straightened(is_wrong)
    keep = _without_wrong_points(misses)
    is_wrong[misses.point[~keep]] = True
    best = _explain(misses, keep)
    log.info(
        "The control points' misses are likeliest with a survey noise of %.3g, and %g times the model's own errors.",
        best.survey_sigma,
        best.inflation,
    )
    weakest_sigma = best.inflation * np.sqrt(abs(np.linalg.eigvalsh(misses.from_model)[-1]))
    if weakest_sigma < MIN_ADVANTAGE * best.survey_sigma * best.vertical_ratio:
        return Straightened(is_wrong)

    covariance = _covariance(misses, best.survey_sigma, best.vertical_ratio, inflation=0.0)[np.ix_(keep, keep)]
    whitening = best.inflation * np.linalg.inv(np.linalg.cholesky(covariance))
    term = replace(term, surveyed=np.where(is_wrong[:, None], np.nan, surveyed), whitening=whitening)
    options = replace(problem.options, max_iterations=MAX_ITERATIONS, tolerance=TOLERANCE)
    trial = ControlledBundle(problem.observations, problem.track_weights, term).solve(estimate, options)
    trial = problem.bundle.solve_points(trial, problem.options)
    growth = trial.cost / estimate.cost - 1
    is_kept = growth <= MAX_COST_GROWTH
    log.info(
        "Adjusting with the control points costs the tracks %.2f%%: %s.", 100 * growth, "kept" if is_kept else "undone"
    )
    if not is_kept:
        return Straightened(is_wrong)
    similarity = term.placed(MarkedPoints.of(marks, trial).points)[0]
    return Straightened(is_wrong, trial, similarity, replace(term, whitening=whitening / best.inflation))
