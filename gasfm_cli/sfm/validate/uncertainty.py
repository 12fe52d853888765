"""How closely the tracks fix the poses, from draws of the errors that their noise could have caused."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gasfm_cli.geometry.alignment import SHORT_BASELINE
from gasfm_cli.geometry.camera.intrinsics import Intrinsics
from gasfm_cli.geometry.camera.terms import CX, CY, FOCAL
from gasfm_cli.optim.bundle.covariance import draw_pose_errors
from gasfm_cli.optim.bundle.rolling_shutter import GLOBAL, RollingBundle, RollingEstimate
from gasfm_cli.optim.bundle.solver import Bundle, Estimate
from gasfm_cli.scene import Poses
from gasfm_cli.sfm.calibration.cameras import MIN_VIEWS
from gasfm_cli.sfm.calibration.priors import with_stated_priors
from gasfm_cli.sfm.calibration.turntable import is_turntable
from gasfm_cli.sfm.model import Model, Uncertainty

ASSUMED_CENTRE = 0.02  # the standard deviation, over the image's longer side
NUM_DRAWS = 24
MAX_PAIRS = 600
MAX_PAIR_DEG = 5.0  # errors count up to here, as in the pose AUC


def _without_gauge(turns: np.ndarray, shifts: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Small turns and shifts (num_draws, num_views, 3) less the similarity that suits the firmer views."""
    weights = np.ones(len(centres))
    for _ in range(3):
        weights /= weights.sum()
        arms = centres - weights @ centres
        common = np.einsum("v,dva->da", weights, turns)[:, None]
        turns, shifts = turns - common, shifts - np.cross(common, arms)
        shifts = shifts - np.einsum("v,dva->da", weights, shifts)[:, None]
        growth = np.einsum("v,dva,va->d", weights, shifts, arms) / (weights @ np.square(arms).sum(axis=1) + 1e-300)
        shifts = shifts - growth[:, None, None] * arms
        looseness = np.square(turns).mean(axis=(0, 2)) + np.square(shifts).mean(axis=(0, 2)) / (
            np.square(arms).mean() + 1e-300
        )
        weights = 1 / (looseness + np.median(looseness) + 1e-300)
    return turns, shifts


def _in_the_world(poses: Poses, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The solver's steps (num_draws, num_views, 6) as the posed views' turns and shifts, and those views' centres."""
    posed = poses.registered
    turns, shifts = -np.einsum("vab,dvka->kdvb", poses.rotations[posed], steps[:, posed].reshape(len(steps), -1, 2, 3))
    centres = poses.centres[posed]
    return *_without_gauge(turns, shifts, centres), centres


def pair_error_deg(poses: Poses, steps: np.ndarray) -> float:
    """By how much the solver's steps (num_draws, num_views, 6) change a pair's relative pose, on average."""
    turns, shifts, centres = _in_the_world(poses, steps)
    i, j = np.random.default_rng(0).integers(len(centres), size=(2, MAX_PAIRS))
    i, j = i[i != j], j[i != j]
    baselines = centres[i] - centres[j]
    lengths = np.linalg.norm(baselines, axis=1, keepdims=True) + 1e-300
    along = baselines / lengths
    swing = np.cross(along, (shifts[:, i] - shifts[:, j]) / lengths - np.cross(turns[:, j], along))
    counts = lengths[:, 0] > SHORT_BASELINE * np.median(lengths)
    errors = np.maximum(np.linalg.norm(turns[:, i] - turns[:, j], axis=2), counts * np.linalg.norm(swing, axis=2))
    return float(np.fmin(np.degrees(errors), MAX_PAIR_DEG).mean())


def _with_assumed_centres(intrinsics: Intrinsics) -> Intrinsics:
    """A guessed principal point that was put back to the centre is assumed, not known."""
    is_judged = (intrinsics.prior_sigma[:, FOCAL] > 0) & (
        np.bincount(intrinsics.of_view, minlength=len(intrinsics.kind)) >= MIN_VIEWS
    )
    spread = intrinsics.prior_sigma.copy()
    spread[is_judged & (spread[:, CX] == 0), CX : CY + 1] = ASSUMED_CENTRE * intrinsics.size.max()
    return replace(intrinsics, prior_sigma=spread)


def _with_held_centres(intrinsics: Intrinsics) -> Intrinsics:
    prior_sigma = intrinsics.prior_sigma.copy()
    prior_sigma[:, [CX, CY]] = 0
    return replace(intrinsics, prior_sigma=prior_sigma)


def _with_unknown_shake(model: Model, estimate: Estimate) -> tuple[Bundle, Estimate]:
    """The model's problem, in which a rolling shutter's shifts are as uncertain as the shake that they came with.

    They are already out of the observations, so the shutters start at rest. Control points and very large systems
    have no such problem, and take the shifts as exact.
    """
    bundle, shutters = model.problem.bundle, model.shutters
    if shutters is None or type(bundle) is not Bundle or bundle.pattern.iterative:
        return bundle, estimate
    rays = bundle.rays
    rolling = RollingBundle(rays, bundle.track_weights, is_rolling=shutters.axis != GLOBAL)
    at_rest = replace(shutters, readout=0 * shutters.readout, velocity=0 * shutters.velocity, shake=0 * shutters.shake)
    row_times = shutters.row_times(estimate.intrinsics, rays.view, rays.xy)
    state = RollingEstimate(
        estimate.cameras, estimate.points, estimate.intrinsics, shutters=at_rest, row_times=row_times
    )
    return (bundle, estimate) if rolling.pattern.iterative else (rolling, state)


def estimate_uncertainty(model: Model) -> Uncertainty:
    """Raises LinAlgError if the model's equations are singular."""
    poses = model.poses
    intrinsics = with_stated_priors(model.calibration, model.intrinsics)
    intrinsics = _with_held_centres(intrinsics) if is_turntable(poses) else _with_assumed_centres(intrinsics)
    bundle, estimate = _with_unknown_shake(model, replace(model.estimate, intrinsics=intrinsics))
    steps = draw_pose_errors(bundle, estimate, model.problem.options, NUM_DRAWS)
    turns, shifts, centres = _in_the_world(poses, steps)
    radius = np.sqrt(centres.var(axis=0).sum()) + 1e-300
    rotation_deg, position = np.full((2, len(poses.centres)), np.nan)
    rotation_deg[poses.registered] = np.fmin(np.degrees(np.sqrt(np.square(turns).sum(axis=2).mean(axis=0))), 180)
    position[poses.registered] = np.fmin(np.sqrt(np.square(shifts).sum(axis=2).mean(axis=0)) / radius, 1e3)
    return Uncertainty(rotation_deg, position, pair_error_deg(poses, steps))
