"""Residuals with a pattern that no noise has."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gasfm_cli.geometry.bundle.projection import ASPECT, CX, CY, FOCAL, K1, K2, SPHERE
from gasfm_cli.geometry.bundle.solver import Bundle
from gasfm_cli.geometry.bundle.unknowns import Lenses, Measured
from gasfm_cli.geometry.covisibility import skeleton
from gasfm_cli.reconstruction.adjustment.refine import Refined
from gasfm_cli.reconstruction.calibration.cameras import CENTRE_SPREAD, GUESS_SPREAD, MIN_VIEWS, SPREADS
from gasfm_cli.reconstruction.calibration.choice import ZOOM_SPREAD
from gasfm_cli.reconstruction.calibration.evidence import Evidence
from gasfm_cli.reconstruction.trust.uncertainty import pair_error_deg
from gasfm_cli.scene import Poses

GRID = 5  # cells across an image
SQUARE, OVERHANG = 1.3, 1.1  # ratios: of a camera's sides, and of a view's reach to what any view has on both axes
TRIAL_TRACKS = 60  # per view


@dataclass(frozen=True, eq=False)
class Pattern:
    """Per view (num_views,), the squared error of an observation in degrees, split in two."""

    shared: np.ndarray  # what its neighbours in the image have too
    own: np.ndarray
    count: np.ndarray  # of observations


@dataclass(frozen=True)
class LensTrial:
    """What freeing more terms of the lenses would do."""

    gain: float  # as a share of the cost, beyond chance
    moves_deg: float  # a typical pair's relative pose

    @property
    def harm_deg(self) -> float:
        """Every real lens leaves a little to gain, and weak terms move far on little. A doubt needs both."""
        return self.gain * self.moves_deg


NO_GAIN = LensTrial(0.0, 0.0)


def residual_pattern(refined: Refined, max_error_px: float) -> Pattern:
    """From the products of the residuals of different observations in one cell, which noise averages to 0."""
    rays, lenses = refined.bundle.rays, refined.estimate.lenses
    residuals = refined.estimate.residuals(rays)
    squares = np.square(residuals).sum(axis=1)
    limit_px = max(max_error_px / 2, 3 * float(np.sqrt(np.median(squares[:: len(squares) // 5000 + 1]))))
    residuals *= limit_px / np.sqrt(np.maximum(squares, limit_px**2))[:, None]
    squares = np.minimum(squares, limit_px**2)
    column, row = (GRID * rays.xy / lenses.size[lenses.of_view][rays.view]).clip(0, GRID - 1).astype(int).T
    cell, num_cells = (rays.view * GRID + row) * GRID + column, rays.num_views * GRID**2
    count, total = np.bincount(cell, minlength=num_cells), np.bincount(cell, squares, num_cells)
    products = sum(np.bincount(cell, axis, num_cells) ** 2 for axis in residuals.T) - total
    per_view = [
        values.reshape(rays.num_views, -1).sum(axis=1) for values in (products / np.maximum(count - 1, 1), total, count)
    ]
    shared, total, count = per_view
    to_mean_deg = np.degrees(1 / lenses.focal_px) ** 2 / np.maximum(count, 1)
    return Pattern(shared * to_mean_deg, (total - shared) * to_mean_deg, count)


def _with_all_shared_terms(lenses: Lenses) -> Lenses:
    spread, expected = lenses.spread.copy(), np.where(lenses.spread > 0, lenses.expected, lenses.terms)
    spread[:, [FOCAL, K1, K2, ASPECT]] = GUESS_SPREAD, SPREADS[K1], SPREADS[K2], SPREADS[ASPECT]
    spread[:, [CX, CY]] = CENTRE_SPREAD * lenses.size.max(axis=1, keepdims=True)
    spread[:, [CX, CY, K2, ASPECT]] *= (np.bincount(lenses.of_view, minlength=len(spread)) >= MIN_VIEWS)[:, None]
    spread[lenses.kind == SPHERE] = 0
    return replace(lenses, spread=np.where(lenses.spread > 0, lenses.spread, spread), expected=expected)


def _with_terms_per_view(lenses: Lenses, which: np.ndarray) -> Lenses:
    spread = lenses.offset_spread.copy()
    spread[which, FOCAL] = ZOOM_SPREAD[FOCAL]
    spread[which, CX : CY + 1] = 2 * CENTRE_SPREAD * lenses.size[which].max(axis=1, keepdims=True)
    return replace(lenses, offset_spread=spread)


def _compare(evidence: Evidence, narrow: Lenses, wide: Lenses) -> LensTrial:
    try:
        systems = [evidence.system(lenses) for lenses in (narrow, wide)]
    except np.linalg.LinAlgError:
        return NO_GAIN
    steps = [system.inverse(system.rhs) for system in systems]
    gain, cost = steps[1] @ systems[1].rhs - steps[0] @ systems[0].rhs, evidence.cost.sum()
    freed = (wide.spread > narrow.spread)[evidence.num_views > 0].sum()
    freed += evidence.num_views @ (wide.offset_spread > narrow.offset_spread).sum(axis=1)
    chance = (freed + 4 * np.sqrt(2 * freed)) * max(cost - gain, 0) / max(evidence.freedom.sum() - freed, 1)
    moves = evidence.bundle.view_steps(evidence.estimate, steps[1] - steps[0])
    return LensTrial(
        float((gain - chance) / cost), pair_error_deg(Poses.from_matrices(evidence.estimate.cameras), moves[None])
    )


def try_other_lenses(refined: Refined, per_view: bool) -> tuple[LensTrial, LensTrial]:
    """Free all shared terms; and on top of that, if `per_view`, each view's focal length and principal point."""
    rays, lenses = refined.bundle.rays, refined.estimate.lenses
    obs = np.flatnonzero(skeleton(rays, TRIAL_TRACKS * (4 if per_view else 1), longest=4))
    few, tracks = rays.part(obs), np.unique(rays.track[obs])
    is_shared = (np.bincount(lenses.of_view, minlength=len(lenses.kind)) > 1) & (lenses.kind != SPHERE)
    shared = _with_all_shared_terms(lenses)
    own = _with_terms_per_view(shared, is_shared & per_view)
    bundle = Bundle(few.through(own), refined.bundle.say[tracks])
    options = replace(refined.options, scale_px=2 * refined.options.scale_px)
    evidence = Evidence(bundle, replace(refined.estimate, points=refined.estimate.points[tracks]), options)
    return _compare(evidence, lenses, shared), _compare(evidence, shared, own) if per_view else NO_GAIN


def odd_sized_views(rays: Measured) -> np.ndarray:
    """A mask of the views that seem turned or reduced, from where their observations lie.

    A camera that was sized to hold wide and tall images is square. A reduced image passes for a zoom, but its
    observations shrink towards the corner, not towards the centre.
    """
    lenses, (start, order) = rays.lenses, rays.by_view
    seen, odd = np.diff(start) > 0, np.zeros(rays.num_views, bool)
    is_square = (lenses.size.max(axis=1) < SQUARE * lenses.size.min(axis=1)) & (lenses.spread[:, FOCAL] > 0)
    zooms = lenses.offset_spread[:, FOCAL] > 0
    if not (is_square | zooms).any():
        return odd
    reach, middle = np.zeros((2, rays.num_views, 2))
    reach[seen] = np.maximum.reduceat(rays.xy[order], start[:-1][seen])
    middle[seen] = np.add.reduceat(rays.xy[order], start[:-1][seen]) / np.diff(start)[seen, None]
    for lens in np.flatnonzero((is_square | zooms) & np.isin(np.arange(len(zooms)), lenses.of_view[seen])).tolist():
        own = seen & (lenses.of_view == lens)
        if is_square[lens]:
            wide, tall = (own[:, None] & (reach > OVERHANG * reach[own].min(axis=1).max())).T
            odd |= min(wide, tall, key=np.count_nonzero)
        factor = lenses.focal_px / lenses.focal_px[own].max()
        short = own & (factor < 1 / OVERHANG)
        if short.any() and (reach[short] < OVERHANG**0.5 * factor[short, None] * lenses.size[lens]).all():
            shrunk = middle[short].mean(axis=0) / middle[own & ~short].mean(axis=0)
            odd |= short & (shrunk.mean() < (1 + factor[short].mean()) / 2)
    return odd
