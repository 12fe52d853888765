"""Keep what is known of a camera until the tracks refute it.

Each prior is a few hypotheses: EXIF's focal length is right to a few percent, or it is plain wrong; the principal point
is at the centre, near it, or anywhere, as in a crop. The tracks alone give an estimate of these terms, with a
covariance in which the poses are free and systematic errors count (`Evidence.inflation`). The hypotheses that make
this estimate most probable become the priors of the adjustment. Where the motion cannot show a term, all explain the
tracks alike, so the most probable one stands and the term stays where it was.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from gasfm_cli.geometry.camera.intrinsics import Intrinsics, Observations
from gasfm_cli.geometry.camera.terms import CX, CY, FOCAL, K2, TERMS, names_of
from gasfm_cli.optim.bundle.solver import Bundle, BundleOptions, Estimate
from gasfm_cli.optim.linear.block_sparse import solve_columns
from gasfm_cli.sfm.calibration.cameras import Calibration
from gasfm_cli.sfm.calibration.evidence import Evidence, System
from gasfm_cli.sfm.calibration.hypotheses import GUESSED_FOCAL, Hypothesis, Prior

log = logging.getLogger(__name__)

HELD_SIGMA = 1e-6  # of a term that an earlier stage has decided, and that is not judged again
UNINFORMED = 3.0  # times a prior's widest sigma, to see what the tracks alone show


@dataclass(frozen=True)
class Judgement:
    """On the priors of one camera."""

    camera_idx: int
    chosen: tuple[tuple[Prior, Hypothesis], ...]
    inflation_per_obs: float  # what each observation adds to `Evidence.inflation`
    focal_sigma: float  # of log fx, from the tracks and the other terms' priors
    focal_move: float  # how far the chosen priors will move log fx

    @property
    def is_centred(self) -> bool:
        """Whether the principal point is to be fixed where the input has it."""
        return any(not hypothesis.sigma for _, hypothesis in self.chosen)

    @property
    def has_focal_prior(self) -> bool:
        """Whether the input gave more than a guess, and it stands."""
        prior, hypothesis = self.chosen[0]
        return prior != GUESSED_FOCAL and not hypothesis.is_refuted

    @property
    def refuted(self) -> set[tuple[int, int]]:
        """The camera and the term, for each term whose input value is given up."""
        return {(self.camera_idx, term) for prior, own in self.chosen if own.is_refuted for term in prior.terms}


def _units(intrinsics: Intrinsics, idx: int, terms: list[int]) -> np.ndarray:
    return np.array([intrinsics.size[idx].max() if TERMS[term].in_pixels else 1.0 for term in terms])


def _is_held(intrinsics: Intrinsics, idx: int, prior: Prior) -> bool:
    return bool(intrinsics.prior_sigma[idx, prior.terms[0]] == HELD_SIGMA)


def _per_term(priors: tuple[Prior, ...], hypotheses: tuple[Hypothesis, ...]) -> np.ndarray:
    return np.repeat([own.sigma for own in hypotheses], [len(prior.terms) for prior in priors])


def _view_means(evidence: Evidence, idx: int, terms: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """A camera's terms as the mean over its views, which may zoom; and their derivatives by the unknowns."""
    intrinsics, layout = evidence.estimate.intrinsics, evidence.bundle.layout
    views = np.flatnonzero((intrinsics.of_view == idx) & (np.diff(evidence.bundle.rays.by_view[0]) > 0))
    by_unknowns = np.zeros((len(terms), evidence.reduced.rhs.size))
    for row, term in zip(by_unknowns, terms, strict=True):
        row[layout.terms[idx, term]] = 1
        if intrinsics.offset_sigma[idx, term]:
            row[layout.offsets[views, term]] = 1 / len(views)
    return intrinsics.view_terms[views][:, terms].mean(axis=0), by_unknowns


def _judge(calibration: Calibration, evidence: Evidence, system: System, idx: int, step: np.ndarray) -> Judgement:
    """`system` has no priors to speak of, and `step` solves it."""
    intrinsics = evidence.estimate.intrinsics
    priors = calibration.priors[idx]
    terms = [term for prior in priors for term in prior.terms]
    units = _units(intrinsics, idx, terms)
    values, by_unknowns = _view_means(evidence, idx, terms)
    by_unknowns /= units[:, None]
    inflation = float(evidence.inflation[idx])
    covariance = by_unknowns @ solve_columns(system.inverse, by_unknowns)
    covariance *= evidence.variance(idx) * inflation
    moved = (values - calibration.given_terms[idx, terms]) / units
    shift = moved + by_unknowns @ step  # from the input's values to the estimate of the tracks alone
    if not (np.isfinite(shift).all() and (covariance.diagonal() > 0).all()):
        raise np.linalg.LinAlgError

    def log_posterior(hypotheses: tuple[Hypothesis, ...]) -> float:
        total = covariance + np.diag(_per_term(priors, hypotheses) ** 2)
        log_likelihood = -(shift @ np.linalg.solve(total, shift) + np.linalg.slogdet(total)[1]) / 2
        return float(log_likelihood + sum(np.log(own.probability) for own in hypotheses))

    best = max(product(*(prior.hypotheses for prior in priors)), key=log_posterior)
    for prior, hypothesis in zip(priors, best, strict=True):
        at = [terms.index(term) for term in prior.terms]
        log.info(
            "%s: %s. The tracks alone move %s by %.3g; sigma %.2g, which systematic errors have widened %.1f times.",
            calibration.name_of(idx),
            hypothesis.outcome,
            names_of(prior.terms),
            np.linalg.norm((shift * units)[at]),
            (np.sqrt(covariance.diagonal()) * units)[at].max(),
            np.sqrt(inflation),
        )
    chosen = np.diag(_per_term(priors, best) ** 2)
    posterior = chosen @ np.linalg.solve(covariance + chosen, shift)
    others = (covariance + chosen)[1:, 1:]  # the focal length comes first
    focal_variance = covariance[0, 0] - covariance[0, 1:] @ np.linalg.solve(others, covariance[1:, 0])
    return Judgement(
        idx,
        chosen=tuple(zip(priors, best, strict=True)),
        inflation_per_obs=(inflation - 1) / evidence.num_obs[idx],
        focal_sigma=float(np.sqrt(abs(focal_variance))),
        focal_move=float(abs(posterior[0] - moved[0])),
    )


def judge_priors(
    calibration: Calibration, bundle: Bundle, estimate: Estimate, options: BundleOptions
) -> list[Judgement]:
    """For each camera that has priors and observations. Raises LinAlgError if the normal equations are singular."""
    intrinsics = estimate.intrinsics
    evidence = Evidence(bundle, estimate, options)
    judged = [idx for idx in calibration.priors if evidence.num_obs[idx]]
    sigma, mean = intrinsics.prior_sigma.copy(), intrinsics.prior_mean.copy()
    for idx in judged:
        if not sigma[idx, K2]:  # what a camera model lacks must not pass for evidence against the focal length
            sigma[idx, K2] = TERMS[K2].prior_sigma
        for prior in (prior for prior in calibration.priors[idx] if not _is_held(intrinsics, idx, prior)):
            terms = list(prior.terms)
            sigma[idx, terms] = UNINFORMED * prior.hypotheses[-1].sigma * _units(intrinsics, idx, terms)
            mean[idx, terms] = intrinsics.terms[idx, terms]
    system = evidence.system(replace(intrinsics, prior_sigma=sigma, prior_mean=mean))
    step = system.inverse(system.rhs)
    return [_judge(calibration, evidence, system, idx, step) for idx in judged]


def with_priors(
    calibration: Calibration, judgements: list[Judgement], rays: Observations, start: Intrinsics
) -> Intrinsics:
    """With the chosen priors, weighted for an adjustment of `rays`. A term that is to be fixed stays as it is.

    The solver takes the observations for independent. So a prior that stands is narrowed as far as they are not.
    """
    given = calibration.given_terms
    num_obs = np.bincount(start.of_view[rays.view], minlength=len(given))
    sigma, mean = start.prior_sigma.copy(), start.prior_mean.copy()
    for judgement in judgements:
        idx = judgement.camera_idx
        inflation = 1 + judgement.inflation_per_obs * num_obs[idx]
        for prior, hypothesis in judgement.chosen:
            terms = list(prior.terms)
            if len(prior.hypotheses) == 1 or not hypothesis.sigma or _is_held(start, idx, prior):
                continue
            sigma[idx, terms] = hypothesis.tail * hypothesis.sigma * _units(start, idx, terms)
            if not hypothesis.is_refuted:
                sigma[idx, terms] /= np.sqrt(inflation)
                mean[idx, terms] = given[idx, terms]
            elif FOCAL in terms:
                mean[idx, terms] = start.terms[idx, terms]
    return replace(start, prior_sigma=sigma, prior_mean=mean)


def with_centres_put_back(cameras: list[int], bundle: Bundle, estimate: Estimate, options: BundleOptions) -> Estimate:
    """With these cameras' principal points fixed where the input has them, and the poses following."""
    intrinsics = estimate.intrinsics
    centres = np.ix_(cameras, [CX, CY])
    evidence = Evidence(bundle, estimate, options)
    try:
        system = evidence.system(intrinsics)
        places = [place for idx in cameras for place in system.places(idx, (CX, CY))]
        covariance = system.covariance(places)
        shifts = (intrinsics.terms - intrinsics.prior_mean)[centres].ravel()
        estimate = bundle.moved(estimate, -np.linalg.solve(covariance[:, places], shifts) @ covariance)
    except np.linalg.LinAlgError:
        log.info("The normal equations are singular, so only the adjustment moves the poses after the principal point.")
    terms, sigma = estimate.intrinsics.terms.copy(), intrinsics.prior_sigma.copy()
    terms[centres] = intrinsics.prior_mean[centres]
    sigma[centres] = 0
    estimate = replace(estimate, intrinsics=replace(estimate.intrinsics, terms=terms, prior_sigma=sigma))
    loose = replace(options, scale_px=4 * options.scale_px)
    return bundle.solve(bundle.solve_points(estimate, loose, evidence.reduced), loose)


def with_stated_priors(calibration: Calibration, intrinsics: Intrinsics) -> Intrinsics:
    """For the uncertainty of a model: no prior is surer than its hypothesis, however it was weighted."""
    sigma = intrinsics.prior_sigma.copy()
    for idx, priors in calibration.priors.items():
        for prior in (prior for prior in priors if sigma[idx, prior.terms[0]] and not _is_held(intrinsics, idx, prior)):
            terms = list(prior.terms)
            narrowest = next(hypothesis.sigma for hypothesis in prior.hypotheses if hypothesis.sigma)
            sigma[idx, terms] = np.maximum(sigma[idx, terms], narrowest * _units(intrinsics, idx, terms))
    return replace(intrinsics, prior_sigma=sigma)
