"""What the normal equations at an optimum show about a camera's terms, with no trial solve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gasfm_cli.geometry.camera.intrinsics import Intrinsics, Observations
from gasfm_cli.optim.bundle.solver import Bundle, BundleOptions, Estimate, Reduced
from gasfm_cli.optim.linear.block_sparse import Inverse

GAUGE_DAMPING = 1e-9
GRID = 5  # cells across an image
POSE_FREEDOM = 6


def shared_squares(rays: Observations, residuals: np.ndarray) -> np.ndarray:
    """Per view, the part of its sum of squared residuals that neighbours in the image have in common.

    It comes from the products of the residuals of different observations in one cell, which noise averages to 0.
    """
    size = rays.intrinsics.size[rays.intrinsics.of_view]
    column, row = (GRID * rays.xy / size[rays.view]).clip(0, GRID - 1).astype(int).T
    cell = (rays.view * GRID + row) * GRID + column
    num_cells = rays.num_views * GRID**2
    products = sum(
        np.bincount(cell, axis, num_cells) ** 2 - np.bincount(cell, axis**2, num_cells) for axis in residuals.T
    )
    per_cell = products / np.maximum(np.bincount(cell, minlength=num_cells) - 1, 1)
    return per_cell.reshape(rays.num_views, -1).sum(axis=1)


@dataclass(frozen=True, eq=False)
class System:
    """The normal equations with some choice of free terms."""

    bundle: Bundle
    inverse: Inverse
    rhs: np.ndarray

    def places(self, camera_idx: int, terms: Sequence[int]) -> list[int]:
        """Of a camera's terms among the unknowns."""
        return self.bundle.layout.terms[camera_idx, list(terms)].tolist()

    def covariance(self, places: Sequence[int]) -> np.ndarray:
        """(len(places), num_unknowns), for noise of variance 1."""
        return np.array([self.inverse(np.eye(1, len(self.rhs), place)[0]) for place in places])


class Evidence:
    """A bundle's normal equations at `estimate`, and the size of each camera's errors there."""

    def __init__(self, bundle: Bundle, estimate: Estimate, options: BundleOptions) -> None:
        self.bundle, self.estimate, self.options = bundle, estimate, options
        self.reduced: Reduced = bundle.reduce(estimate, options)
        rays, intrinsics = bundle.rays, estimate.intrinsics
        weight = bundle.track_weights[rays.track]
        camera_idx = intrinsics.of_view[rays.view]
        num_cameras = len(intrinsics.kind)
        self._residuals = np.sqrt(weight * self.reduced.weights)[:, None] * estimate.residuals(rays)
        squares = np.square(self._residuals).sum(axis=1)
        redundancy = weight * np.maximum(2 - 3 / np.diff(rays.track_start)[rays.track], 0)
        # Per camera: its observations and views, the weighted sum of its squared errors, and their degrees of freedom.
        self.num_obs = np.bincount(camera_idx, minlength=num_cameras)
        self.num_views = np.bincount(intrinsics.of_view[np.diff(rays.by_view[0]) > 0], minlength=num_cameras)
        self.cost = np.bincount(camera_idx, squares, num_cameras) + 1e-9
        self.freedom = np.maximum(np.bincount(camera_idx, redundancy, num_cameras) - POSE_FREEDOM * self.num_views, 1)

    @cached_property
    def pattern(self) -> np.ndarray:
        """Per camera, the part of `cost` that neighbours in the image share. Fitting a pose hides a little of it."""
        per_view = shared_squares(self.bundle.rays, self._residuals)
        hidden = POSE_FREEDOM / 2 * self.num_views * self.cost / self.freedom
        return np.maximum(np.bincount(self.estimate.intrinsics.of_view, per_view, len(self.cost)) + hidden, 0)

    @property
    def inflation(self) -> np.ndarray:
        """Per camera, the factor by which systematic errors raise the variance of a term that its views share.

        Noise averages out over the observations. A pattern over the image does not: it counts as one error per cell,
        however many observations repeat it, and the terms soak up as much of it as stays in sight.
        """
        return 1 + self.pattern / self.variance(np.arange(len(self.cost))) / GRID**2

    def system(self, intrinsics: Intrinsics) -> System:
        """With the terms free that `intrinsics` frees. Raises LinAlgError if the equations are singular."""
        state = replace(self.estimate, intrinsics=intrinsics)
        for damping in (GAUGE_DAMPING, 1000 * GAUGE_DAMPING):
            inverse, rhs = self.bundle.system(self.reduced, state, self.options, damping)
            if inverse is not None:
                return System(self.bundle, inverse, rhs)
        raise np.linalg.LinAlgError

    def variance(self, camera_idx: int | np.ndarray, gain: float | np.ndarray = 0.0) -> np.ndarray:
        """Of the noise, once `gain` of the cost is explained. The linear model is good for a fiftyfold fall at most."""
        return np.maximum(self.cost[camera_idx] - gain, self.cost[camera_idx] / 50) / self.freedom[camera_idx]
