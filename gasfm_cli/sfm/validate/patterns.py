"""Residuals with a pattern that no noise has."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gasfm_cli.geometry.camera.intrinsics import Intrinsics, Observations
from gasfm_cli.geometry.camera.projection import SPHERE
from gasfm_cli.geometry.camera.terms import ASPECT, CX, CY, FOCAL, K1, K2, TERMS, prior_sigmas
from gasfm_cli.geometry.view_graph.covisibility import skeleton
from gasfm_cli.optim.bundle.solver import Bundle
from gasfm_cli.scene import Poses
from gasfm_cli.sfm.calibration.cameras import MIN_VIEWS
from gasfm_cli.sfm.calibration.evidence import Evidence, shared_squares
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.validate.uncertainty import pair_error_deg

SQUARE, OVERHANG = 1.3, 1.1  # ratios: of a camera's sides, and of a view's reach to what any view has on both axes
TRIAL_TRACKS = 60  # per view


@dataclass(frozen=True, eq=False)
class Pattern:
    """Per view (num_views,), the squared error of an observation in degrees, split in two."""

    shared: np.ndarray  # what its neighbours in the image have too
    own: np.ndarray
    count: np.ndarray  # of observations


@dataclass(frozen=True)
class IntrinsicsTrial:
    """What freeing more terms of the lenses would do."""

    gain: float  # as a share of the cost, beyond chance
    moves_deg: float  # a typical pair's relative pose
    exceeds_pattern: bool = False  # the gain is more than all systematic errors in sight, so they do not explain it

    @property
    def harm_deg(self) -> float:
        """Every real lens leaves a little to gain, and weak terms move far on little. A doubt needs both."""
        return self.gain * self.moves_deg


NO_GAIN = IntrinsicsTrial(0.0, 0.0)


def residual_pattern(model: Model, max_error_px: float) -> Pattern:
    rays, intrinsics = model.problem.observations, model.intrinsics
    residuals = model.estimate.residuals(rays)
    squares = np.square(residuals).sum(axis=1)
    limit_px = max(max_error_px / 2, 3 * float(np.sqrt(np.median(squares[:: len(squares) // 5000 + 1]))))
    residuals *= limit_px / np.sqrt(np.maximum(squares, limit_px**2))[:, None]
    squares = np.minimum(squares, limit_px**2)
    shared = shared_squares(rays, residuals)
    total = np.bincount(rays.view, squares, rays.num_views)
    count = np.bincount(rays.view, minlength=rays.num_views)
    to_mean_deg = np.degrees(1 / intrinsics.focal_px) ** 2 / np.maximum(count, 1)
    return Pattern(shared * to_mean_deg, (total - shared) * to_mean_deg, count)


def _with_all_shared_terms(intrinsics: Intrinsics) -> Intrinsics:
    spread, expected = (
        intrinsics.prior_sigma.copy(),
        np.where(intrinsics.prior_sigma > 0, intrinsics.prior_mean, intrinsics.terms),
    )
    common = [FOCAL, K1, CX, CY, K2, ASPECT]
    spread[:, common] = prior_sigmas(intrinsics.size)[:, common]
    spread[:, [CX, CY, K2, ASPECT]] *= (np.bincount(intrinsics.of_view, minlength=len(spread)) >= MIN_VIEWS)[:, None]
    spread[intrinsics.kind == SPHERE] = 0
    return replace(
        intrinsics,
        prior_sigma=np.where(intrinsics.prior_sigma > 0, intrinsics.prior_sigma, spread),
        prior_mean=expected,
    )


def _with_terms_per_view(intrinsics: Intrinsics, which: np.ndarray) -> Intrinsics:
    spread = intrinsics.offset_sigma.copy()
    spread[which, FOCAL] = TERMS[FOCAL].zoom_sigma
    spread[which, CX : CY + 1] = 2 * prior_sigmas(intrinsics.size)[which, CX : CY + 1]
    return replace(intrinsics, offset_sigma=spread)


def _compare(evidence: Evidence, narrow: Intrinsics, wide: Intrinsics) -> IntrinsicsTrial:
    systems = [evidence.system(intrinsics) for intrinsics in (narrow, wide)]
    steps = [system.inverse(system.rhs) for system in systems]
    gain, cost = steps[1] @ systems[1].rhs - steps[0] @ systems[0].rhs, evidence.cost.sum()
    if not np.isfinite(gain):
        raise np.linalg.LinAlgError
    freed = (wide.prior_sigma > narrow.prior_sigma)[evidence.num_views > 0].sum()
    freed += evidence.num_views @ (wide.offset_sigma > narrow.offset_sigma).sum(axis=1)
    chance = (freed + 4 * np.sqrt(2 * freed)) * max(cost - gain, 0) / max(evidence.freedom.sum() - freed, 1)
    moves = evidence.bundle.view_steps(evidence.estimate, steps[1] - steps[0])
    return IntrinsicsTrial(
        gain=float((gain - chance) / cost),
        moves_deg=pair_error_deg(Poses.from_matrices(evidence.estimate.cameras), moves[None]),
        exceeds_pattern=bool(gain - chance > evidence.pattern.sum()),
    )


def try_other_intrinsics(model: Model, per_view: bool) -> tuple[IntrinsicsTrial, IntrinsicsTrial]:
    """Free all shared terms; and on top of that, if `per_view`, each view's focal length and principal point.

    Raises LinAlgError if the equations are singular.
    """
    rays, intrinsics = model.problem.observations, model.intrinsics
    obs = np.flatnonzero(skeleton(rays, TRIAL_TRACKS * (4 if per_view else 1), longest=4))
    few, tracks = rays.subset(obs), np.unique(rays.track[obs])
    is_shared = (np.bincount(intrinsics.of_view, minlength=len(intrinsics.kind)) > 1) & (intrinsics.kind != SPHERE)
    shared = _with_all_shared_terms(intrinsics)
    own = _with_terms_per_view(shared, is_shared & per_view)
    bundle = Bundle(few.with_intrinsics(own), model.problem.track_weights[tracks])
    options = replace(model.problem.options, scale_px=2 * model.problem.options.scale_px)
    evidence = Evidence(bundle, replace(model.estimate, points=model.estimate.points[tracks]), options)
    return _compare(evidence, intrinsics, shared), _compare(evidence, shared, own) if per_view else NO_GAIN


def odd_sized_views(rays: Observations) -> np.ndarray:
    """A mask of the views that seem turned or reduced, from where their observations lie.

    A camera that was sized to hold wide and tall images is square. A reduced image passes for a zoom, but its
    observations shrink towards the corner, not towards the centre.
    """
    intrinsics, (start, order) = rays.intrinsics, rays.by_view
    seen, odd = np.diff(start) > 0, np.zeros(rays.num_views, bool)
    is_square = (intrinsics.size.max(axis=1) < SQUARE * intrinsics.size.min(axis=1)) & (
        intrinsics.prior_sigma[:, FOCAL] > 0
    )
    zooms = intrinsics.offset_sigma[:, FOCAL] > 0
    if not (is_square | zooms).any():
        return odd
    reach, middle = np.zeros((2, rays.num_views, 2))
    reach[seen] = np.maximum.reduceat(rays.xy[order], start[:-1][seen])
    middle[seen] = np.add.reduceat(rays.xy[order], start[:-1][seen]) / np.diff(start)[seen, None]
    for lens in np.flatnonzero((is_square | zooms) & np.isin(np.arange(len(zooms)), intrinsics.of_view[seen])).tolist():
        own = seen & (intrinsics.of_view == lens)
        if is_square[lens]:
            wide, tall = (own[:, None] & (reach > OVERHANG * reach[own].min(axis=1).max())).T
            odd |= min(wide, tall, key=np.count_nonzero)
        factor = intrinsics.focal_px / intrinsics.focal_px[own].max()
        short = own & (factor < 1 / OVERHANG)
        if short.any() and (reach[short] < OVERHANG**0.5 * factor[short, None] * intrinsics.size[lens]).all():
            shrunk = middle[short].mean(axis=0) / middle[own & ~short].mean(axis=0)
            odd |= short & (shrunk.mean() < (1 + factor[short].mean()) / 2)
    return odd
