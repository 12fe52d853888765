"""From checked poses to the optimum over all observations, with the lens terms that the evidence asks for."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from gasfm_cli.geometry.camera.colmap_models import terms_of_model
from gasfm_cli.geometry.camera.terms import CX, CY, P1, P2
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.triangulation import Structure
from gasfm_cli.geometry.view_graph.covisibility import skeleton
from gasfm_cli.optim.bundle.drift import without_drift
from gasfm_cli.optim.bundle.solver import BundleOptions, Estimate
from gasfm_cli.optim.residuals import CAUCHY, HUBER
from gasfm_cli.sfm.calibration import determinacy
from gasfm_cli.sfm.calibration.choice import FINAL, free_more, without_false_zoom
from gasfm_cli.sfm.calibration.priors import Judgement, judge_priors, with_centres_put_back, with_priors
from gasfm_cli.sfm.calibration.turntable import is_turntable
from gasfm_cli.sfm.context import Context, stage
from gasfm_cli.sfm.findings import CHECK_FAILED
from gasfm_cli.sfm.model import Adjustment, Model
from gasfm_cli.sfm.refine.noise import Noise, leverage_weights, measure_noise, track_weights

log = logging.getLogger(__name__)

DRIFTED_WOBBLE_DEG = 5.0  # what a drifted camera makes of a turntable's axis
TURNTABLE_DRIFT = 0.05  # of the longer side: a principal point that moves further on a turntable has only drifted
MAX_CHOICES = 3
CHOICE_TRACKS = 150  # per view
ROUGH = 2e-3  # the solver's tolerance while the camera terms are chosen
FINE = 5e-4  # and after
EXACT = 2e-5  # for a term that the tracks barely show, and that has far to go
FAR_MOVE = 0.005  # of log fx
HUBER_SCALE = 2.0  # times the Cauchy loss's


def _contested(rays: Rays, structure: Structure) -> np.ndarray:
    """The observations of tracks in which just two rays agree and others do not.

    Two rays also meet when one is an outlier that happens to lie near the epipolar line. Its point
    then has a wrong depth, often close by, where it pulls hard on the cameras.
    """
    agree, seen = (
        np.bincount(rays.track[mask], minlength=rays.num_tracks)
        for mask in (structure.inliers, ~np.isnan(structure.errors_px))
    )
    return ((agree == 2) & (seen > 2))[rays.track]


def _options(noise: Noise, is_raw: bool) -> BundleOptions:
    """Raw matches keep near misses, which must lose their pull. Tracks that a model has filtered keep only noise."""
    loss, scale_px = (CAUCHY, noise.scale_px) if is_raw else (HUBER, HUBER_SCALE * noise.scale_px)
    return BundleOptions(loss, scale_px, noise_px=noise.sigma_px, max_iterations=30, tolerance=FINE)


def _with_adjustment(model: Model, gate_px: float, is_raw: bool, per_view: int | None = None) -> Model:
    """With a problem that is not yet solved: the observations within the gate, or those of a few tracks per view."""
    model = model.with_poses(model.poses, gate_px)
    rays, structure = model.observations, model.structure
    sure = structure.inliers & ~_contested(rays, structure)
    keep = sure if sure.any() else structure.inliers.copy()
    weights = track_weights(rays.select(keep))
    if per_view:
        keep[keep] = skeleton(rays.select(keep), per_view, longest=3)
    obs = np.flatnonzero(keep)
    chosen = rays.subset(obs)
    tracks = rays.track[obs[chosen.track_start[:-1]]]
    estimate = Estimate(model.poses.cam_from_world, structure.points[tracks], model.intrinsics)
    noise = measure_noise(chosen, np.hypot(*estimate.residuals(chosen).T))
    weights = weights[tracks] * (leverage_weights(chosen, model.poses.centres, estimate.points) if is_raw else 1.0)
    return replace(model, adjustment=Adjustment(obs, tracks, chosen, weights, _options(noise, is_raw)))


def _roughly_adjusted(model: Model, gate_px: float, tolerance: float) -> Model:
    """On a few tracks per view, with fresh inliers, and with a wider loss, so that misfit shows."""
    model = _with_adjustment(model, gate_px, is_raw=True, per_view=CHOICE_TRACKS)
    options = replace(model.problem.options, scale_px=2 * model.problem.options.scale_px, tolerance=tolerance)
    model = replace(model, adjustment=replace(model.problem, options=options))
    return model.with_estimate(model.problem.bundle.solve(model.estimate, options))


def _without_false_tangents(model: Model, gate_px: float) -> Model:
    """Tangential terms also gain where the principal point is caught in a wrong minimum. Once out, they are idle."""
    intrinsics, calibration = model.intrinsics, model.calibration
    is_tangential = np.isin(np.arange(intrinsics.terms.shape[1]), (P1, P2))
    is_new = np.array([P1 not in terms_of_model(camera) for camera in calibration.cameras])[:, None] & is_tangential
    if not intrinsics.prior_sigma[is_new].any():
        return model
    terms, sigma = (np.where(is_new, 0.0, values) for values in (intrinsics.terms, intrinsics.prior_sigma))
    plain = _roughly_adjusted(
        model.with_intrinsics(replace(intrinsics, terms=terms, prior_sigma=sigma)), gate_px, ROUGH
    )
    wider = free_more(calibration, plain.problem.bundle, plain.estimate, plain.problem.options, FINAL)
    return model if wider is not None and wider.prior_sigma[is_new].any() else plain


def _choose_camera_terms(model: Model, gate_px: float) -> Model:
    """Adjust, and again while the evidence frees more terms."""
    model = _roughly_adjusted(model, gate_px, ROUGH)
    estimate = model.estimate
    if (shared := without_false_zoom(model.problem.bundle, estimate, model.problem.options)) is not estimate:
        model = _roughly_adjusted(model.with_estimate(shared), gate_px, ROUGH)
    for _ in range(MAX_CHOICES):
        wider = free_more(model.calibration, model.problem.bundle, model.estimate, model.problem.options, FINAL)
        if wider is None:
            break
        model = _roughly_adjusted(model.with_intrinsics(wider), gate_px, ROUGH)
    return _without_false_tangents(model, gate_px)


def _adjusted_with_priors(model: Model, judgements: list[Judgement], gate_px: float) -> Model:
    intrinsics = with_priors(model.calibration, judgements, model.problem.observations, model.intrinsics)
    return _roughly_adjusted(model.with_intrinsics(intrinsics), gate_px, EXACT)


def _choose_priors(model: Model, gate_px: float) -> tuple[Model, list[Judgement]]:
    """Judge the priors. The judgement is linear, so it is made again after the long move that a refuted one allows."""
    refuted: set[tuple[int, int]] = set()
    for choices_left in reversed(range(MAX_CHOICES)):
        judgements = judge_priors(model.calibration, model.problem.bundle, model.estimate, model.problem.options)
        before = refuted
        refuted = {term for own in judgements for term in own.refuted}
        if refuted == before or not choices_left:
            break
        model = _adjusted_with_priors(model, judgements, gate_px)
    is_free = model.intrinsics.prior_sigma[:, CX] > 0
    if cameras := [own.camera_idx for own in judgements if own.is_centred and is_free[own.camera_idx]]:
        problem = model.problem
        model = model.with_estimate(with_centres_put_back(cameras, problem.bundle, model.estimate, problem.options))
    if any(own.has_focal_prior and own.focal_move > FAR_MOVE for own in judgements):
        model = _adjusted_with_priors(model, judgements, gate_px)
    return model, judgements


def _calibrate(model: Model, gate_px: float) -> tuple[Model, list[Judgement]]:
    """The findings about the focal lengths take the place of those of an earlier call."""
    model = _choose_camera_terms(model, gate_px)
    model = replace(model, findings=tuple(own for own in model.findings if own.kind not in determinacy.KINDS))
    try:
        model, judgements = _choose_priors(model, gate_px)
    except np.linalg.LinAlgError:
        return model.with_findings(CHECK_FAILED(subject="the focal length and the principal point")), []
    found = determinacy.focal_findings(model.calibration, judgements, model.tracks.image_ids, model.poses.registered)
    return model.with_findings(*found), judgements


def _may_have_drifted(model: Model) -> bool:
    """Along a turntable's axis the cost is flat, so the smallest systematic error carries the principal point far."""
    intrinsics = model.intrinsics
    shift_px = np.abs(intrinsics.terms - model.calibration.given_terms)[:, [CX, CY]].max(axis=1)
    is_far = (shift_px > TURNTABLE_DRIFT * intrinsics.size.max(axis=1)).any()
    return (
        bool(is_far) and model.calibration.principal_point == "auto" and is_turntable(model.poses, DRIFTED_WOBBLE_DEG)
    )


def _with_centres_fixed(model: Model, gate_px: float) -> Model:
    cameras = np.flatnonzero(model.intrinsics.prior_sigma[:, CX] > 0).tolist()
    model = _with_adjustment(model, gate_px, is_raw=True, per_view=CHOICE_TRACKS)
    estimate = with_centres_put_back(cameras, model.problem.bundle, model.estimate, model.problem.options)
    return replace(model.with_estimate(estimate), calibration=replace(model.calibration, principal_point="fixed"))


@stage("refine")
def refine(model: Model, context: Context) -> Model:
    # Observations are taken back up to well beyond the noise, so that its tails count too.
    median_px = np.median(model.structure.errors_px[model.structure.inliers])
    gate_px = float(np.clip(20 * median_px, context.max_error_px, 3 * context.max_error_px))
    judgements: list[Judgement] = []
    if model.intrinsics.any_free:
        model, judgements = _calibrate(model, gate_px)
        if _may_have_drifted(model):
            centred = _calibrate(_with_centres_fixed(model, gate_px), gate_px)
            if is_turntable(centred[0].poses):
                log.info("The principal point drifted where a turntable cannot show it, so it is fixed at the centre.")
                model, judgements = centred
    model = _with_adjustment(model, gate_px, is_raw=model.tracks.pairs is not None or model.intrinsics.any_free)
    model = model.with_intrinsics(
        with_priors(model.calibration, judgements, model.problem.observations, model.intrinsics)
    )
    bundle, options = model.problem.bundle, model.problem.options
    log.info(
        "Adjusting the observations within %.1f px. Their noise is %.2f px, so the loss is %s with a scale of %.2f px.",
        gate_px,
        options.noise_px,
        "Cauchy" if options.loss == CAUCHY else "Huber",
        options.scale_px,
    )
    estimate = bundle.solve(model.estimate, options)
    return model.with_estimate(without_drift(bundle, estimate, options))
