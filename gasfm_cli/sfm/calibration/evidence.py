"""What the normal equations at an optimum say of a lens's terms, with no trial solve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gasfm_cli.geometry.camera.intrinsics import Intrinsics
from gasfm_cli.optim.bundle.blocks import Inverse
from gasfm_cli.optim.bundle.solver import Bundle, BundleOptions, Estimate, Reduced

GAUGE_DAMPING = 1e-9


@dataclass(frozen=True, eq=False)
class System:
    """The normal equations with some choice of free terms."""

    bundle: Bundle
    inverse: Inverse
    rhs: np.ndarray

    def places(self, lens: int, terms: Sequence[int]) -> list[int]:
        """Of a lens's terms among the unknowns."""
        return [6 * self.bundle.layout.lens[lens, term // 6] + term % 6 for term in terms]

    def covariance(self, places: Sequence[int]) -> np.ndarray:
        """(len(places), num_unknowns), for noise of variance 1."""
        return np.array([self.inverse(np.eye(1, len(self.rhs), place)[0]) for place in places])


class Evidence:
    def __init__(self, bundle: Bundle, estimate: Estimate, options: BundleOptions) -> None:
        self.bundle, self.estimate, self.options = bundle, estimate, options
        self.reduced: Reduced = bundle.reduce(estimate, options)
        rays, intrinsics = bundle.rays, estimate.intrinsics
        say, lens, num_lenses = bundle.say[rays.track], intrinsics.of_view[rays.view], len(intrinsics.kind)
        squares = say * self.reduced.weights * np.square(estimate.residuals(rays)).sum(axis=1)
        spare = say * np.maximum(2 - 3 / np.diff(rays.track_start)[rays.track], 0)
        # Per lens: its views, the weighted sum of its squared errors, and their degrees of freedom.
        self.num_views = np.bincount(intrinsics.of_view[np.diff(rays.by_view[0]) > 0], minlength=num_lenses)
        self.cost = np.bincount(lens, squares, num_lenses) + 1e-9
        self.freedom = np.maximum(np.bincount(lens, spare, num_lenses) - 6 * self.num_views, 1)

    def system(self, intrinsics: Intrinsics) -> System:
        """With the terms free that `lenses` frees. Raises LinAlgError if the equations are singular."""
        state = replace(self.estimate, intrinsics=intrinsics)
        for damping in (GAUGE_DAMPING, 1000 * GAUGE_DAMPING):
            inverse, rhs = self.bundle.system(self.reduced, state, self.options, damping)
            if inverse is not None:
                return System(self.bundle, inverse, rhs)
        raise np.linalg.LinAlgError

    def variance(self, lens: int | np.ndarray, gain: float | np.ndarray = 0.0) -> np.ndarray:
        """Of the noise, once `gain` of the cost is explained. The linear model is good for a fiftyfold fall at most."""
        return np.maximum(self.cost[lens] - gain, self.cost[lens] / 50) / self.freedom[lens]
