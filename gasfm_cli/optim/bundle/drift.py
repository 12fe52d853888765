"""Finish the adjustment of a long chain of views.

Bending such a chain costs so little that damping holds the bend in place, and the descent stops with it left in.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gasfm_cli.geometry.rigid import compose, invert
from gasfm_cli.optim.bundle.solver import Bundle, BundleOptions, Estimate

LEAST_DAMPING = 1e-13  # just above the rounding of the reduced matrix
MIN_LINKS = 100  # the number of views, over the number before it that a view shares tracks with
STEPS = 2


def _carried(bundle: Bundle, before: Estimate, after: Estimate) -> Estimate:
    """Each point moves with its first view: a slight bend shifts the far end by many times the points' depth."""
    rays, points = bundle.rays, before.points.copy()
    seen = np.flatnonzero(np.diff(rays.track_start))
    motions = compose(invert(after.cameras), before.cameras)[rays.view[rays.track_start[seen]]]
    points[seen, :3] = np.einsum("jab,jb->ja", motions, points[seen])
    return replace(after, points=points)


def without_drift(bundle: Bundle, adjusted: Estimate, options: BundleOptions) -> Estimate:
    """After nearly undamped steps, if the views form a long chain and the cost falls."""
    envelope, state = bundle.pattern.envelope, adjusted
    if bundle.pattern.iterative or len(envelope.first) ** 2 < MIN_LINKS * envelope.size:
        return adjusted
    for _ in range(STEPS):
        reduced = bundle.reduce(state, options)
        inverse, rhs = bundle.system(reduced, state, options, LEAST_DAMPING)
        if inverse is None:
            break
        state = bundle.solve_points(_carried(bundle, state, bundle.moved(state, inverse(rhs))), options, reduced)
    return state if state.cost < adjusted.cost else adjusted
