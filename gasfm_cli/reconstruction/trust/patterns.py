"""Residuals with a pattern that no noise has."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gasfm_cli.geometry.bundle.projection import ASPECT, CX, CY, FOCAL, K1, K2, SPHERE
from gasfm_cli.geometry.bundle.solver import Bundle
from gasfm_cli.geometry.covisibility import skeleton
from gasfm_cli.reconstruction.adjustment.refine import Refined
from gasfm_cli.reconstruction.calibration.cameras import CENTRE_SPREAD, GUESS_SPREAD, SPREADS
from gasfm_cli.reconstruction.calibration.evidence import Evidence
from gasfm_cli.reconstruction.trust.uncertainty import pair_error_deg

GRID = 5  # cells across the part of an image that its observations cover
TRIAL_TRACKS = 60  # per view


@dataclass(frozen=True, eq=False)
class Pattern:
    """Per view (num_views,), the squared error of an observation in degrees, split in two."""

    shared: np.ndarray  # what its neighbours in the image have too
    own: np.ndarray
    count: np.ndarray  # of observations


@dataclass(frozen=True)
class LensTrial:
    """What freeing the focal length, the principal point, the aspect and two terms of distortion would do."""

    gain: float  # as a share of the cost, beyond chance
    moves_deg: float  # a typical pair's relative pose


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


def try_other_lenses(refined: Refined) -> LensTrial:
    rays, lenses = refined.bundle.rays, refined.estimate.lenses
    obs = np.flatnonzero(skeleton(rays, TRIAL_TRACKS, longest=4))
    few, tracks = rays.part(obs), np.unique(rays.track[obs])
    spread, expected = lenses.spread.copy(), np.where(lenses.spread > 0, lenses.expected, lenses.terms)
    spread[:, [FOCAL, K1, K2, ASPECT]] = GUESS_SPREAD, SPREADS[K1], SPREADS[K2], SPREADS[ASPECT]
    spread[:, [CX, CY]] = CENTRE_SPREAD * lenses.size.max(axis=1, keepdims=True)
    spread[lenses.kind == SPHERE] = 0
    wider = replace(lenses, spread=np.where(lenses.spread > 0, lenses.spread, spread), expected=expected)
    bundle = Bundle(few.through(wider), refined.bundle.say[tracks])
    options = replace(refined.options, scale_px=2 * refined.options.scale_px)
    evidence = Evidence(bundle, replace(refined.estimate, points=refined.estimate.points[tracks]), options)
    try:
        systems = [evidence.system(own) for own in (lenses, wider)]
    except np.linalg.LinAlgError:
        return LensTrial(0.0, 0.0)
    steps = [system.inverse(system.rhs) for system in systems]
    gain = steps[1] @ systems[1].rhs - steps[0] @ systems[0].rhs
    cost, freed = evidence.cost.sum(), (wider.spread > lenses.spread)[evidence.num_views > 0].sum()
    chance = (freed + 4 * np.sqrt(2 * freed)) * max(cost - gain, 0) / evidence.freedom.sum()
    moves = (steps[1] - steps[0]).reshape(-1, 6)[bundle.pose_block]
    return LensTrial(float((gain - chance) / cost), pair_error_deg(refined.poses, moves[None]))
