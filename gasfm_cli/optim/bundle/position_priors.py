"""Position priors on the cameras' centres, with a Cauchy loss."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gasfm_cli.scene import Poses

OUTLIER_SIGMAS = 3.0  # the loss's scale


@dataclass(frozen=True, eq=False)
class PositionPriors:
    position: np.ndarray  # (num_views, 3) in the model's frame; NaN for none
    sigma: np.ndarray  # (num_views, 3); infinite for an axis that was not measured
    weight: float = 1.0  # against the observations

    def _misses(self, cameras: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In standard deviations (num_views, 3), and the inverses of those; both 0 where there is no prior or pose."""
        misses = (Poses.from_matrices(cameras).centres - self.position) / self.sigma
        known = np.isfinite(misses)
        return np.where(known, misses, 0), np.where(known, 1 / self.sigma, 0)

    def cost(self, cameras: np.ndarray) -> float:
        squares = np.square(self._misses(cameras)[0]).sum(axis=1)
        return self.weight * OUTLIER_SIGMAS**2 * float(np.log1p(squares / OUTLIER_SIGMAS**2).sum())

    def linearized(self, cameras: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weighted residuals (num_views, 3), and their derivatives (num_views, 3, 6) by a view's step."""
        misses, precision = self._misses(cameras)
        roots = np.sqrt(self.weight / (1 + np.square(misses).sum(axis=1, keepdims=True) / OUTLIER_SIGMAS**2))
        jacobian = np.zeros((len(cameras), 3, 6))
        jacobian[:, :, 3:] = -(roots * precision)[:, :, None] * np.nan_to_num(cameras[:, :, :3]).swapaxes(1, 2)
        return roots * misses, jacobian
