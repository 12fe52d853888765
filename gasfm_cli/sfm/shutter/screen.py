"""A cheap score test on the residuals, which spares most captures any further work.

The points and the shared terms are held, so that each view is a small regression of its own. That understates the
gains, above all that of a principal point per image, most of which the points have soaked up.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gasfm_cli.geometry.camera.terms import CX, CY, FOCAL
from gasfm_cli.optim.bundle import kernels
from gasfm_cli.optim.bundle.rolling_shutter import ALONG_X, ALONG_Y
from gasfm_cli.optim.linear.skyline import BLOCK
from gasfm_cli.optim.residuals import Loss
from gasfm_cli.optim.schur import Jacobians
from gasfm_cli.sfm.model import Model

MAX_VIEWS = 24
MAX_OBS = 300  # per view


@dataclass(frozen=True)
class Signs:
    """The shares of a camera's cost that further unknowns would gain, beyond chance and a zoom.

    A pattern that is the same in all views is left out of each, since it may be the lens's.
    """

    readout: float  # one readout time, along the better axis
    shake: float  # a turn per view during the readout
    centres: float  # a principal point per view


def _spread(items: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of them, evenly."""
    return items[np.linspace(0, len(items) - 1, min(count, len(items))).astype(int)]


def _linearized(model: Model, obs: np.ndarray) -> Jacobians:
    rays, options, estimate = model.problem.observations, model.problem.options, model.estimate
    loss = Loss(options.loss, 2.0 * options.scale_px)  # a wider loss, so that misfit shows
    problem = kernels.PixelProblem(
        rays.track_start, rays.track[obs], rays.view[obs], rays.xy[obs], model.problem.track_weights, loss
    )
    num_rows = 2 * len(obs)
    rows = Jacobians(np.empty(num_rows), np.empty((num_rows, 3)), np.empty((num_rows, kernels.NUM_COLUMNS)), 2)
    no_rigs = np.empty((0, 3, 4))
    kernels.linearize(problem, estimate.views, estimate.points, no_rigs, True, np.empty(len(obs)), 0, len(obs), rows)
    return rows


def _solved(matrix: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    return np.linalg.solve(matrix + np.eye(matrix.shape[-1]) * (1e-9 * matrix + 1e-12), rhs)


def _normal_equations(held: np.ndarray, columns: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Per view, the products (num_views, n, n) of the `columns` (num_rows, n), less what the `held` ones explain."""
    products = np.array([rows.T @ rows for rows in np.split(np.hstack([held, columns]), starts[1:])])
    count = held.shape[1]
    mixed = products[:, :count, count:]
    return products[:, count:, count:] - mixed.swapaxes(1, 2) @ _solved(products[:, :count, :count], mixed)


def _gain(normal: np.ndarray, tested: list[int], variance: float) -> float:
    """The cost beyond chance that the `tested` columns remove, each view alone. The residual is the last column."""
    score = normal[:, tested, -1:]
    return float((score * _solved(normal[:, tested][:, :, tested], score)).sum()) - score.size * variance


def screen(model: Model, views: np.ndarray, velocity: np.ndarray) -> Signs:
    """For the `views` of one camera, each with enough observations for its regression."""
    rays = model.problem.observations
    per_view = [_spread(rays.obs_of(view_idx), MAX_OBS) for view_idx in _spread(views, MAX_VIEWS).tolist()]
    obs = np.concatenate(per_view)
    rows = _linearized(model, obs)
    by_pose = rows.by_camera[:, kernels.POSE_COLUMN : kernels.POSE_COLUMN + BLOCK]
    by_time = (by_pose * np.repeat(velocity[rays.view[obs]], 2, axis=0)).sum(axis=1, keepdims=True)
    size = model.intrinsics.size[model.intrinsics.of_view[views[0]]]
    times = np.repeat(rays.xy[obs] / size - 0.5, 2, axis=0)
    columns = [
        times * by_time,
        times[:, [ALONG_X]] * by_pose[:, :3],
        times[:, [ALONG_Y]] * by_pose[:, :3],
        rows.by_camera[:, [CX, CY]],
        rows.residual[:, None],
    ]
    shake = {ALONG_X: [2, 3, 4], ALONG_Y: [5, 6, 7]}  # among the columns; those of the readout time are the axes
    centres = [8, 9]
    starts = 2 * np.cumsum([0, *(len(own) for own in per_view[:-1])])
    normal = _normal_equations(np.column_stack([by_pose, rows.by_camera[:, FOCAL]]), np.hstack(columns), starts)
    shared = normal.sum(axis=0, keepdims=True)
    cost = float(shared[0, -1, -1]) + 1e-12
    variance = cost / len(rows.residual)

    def beyond_shared(gain: float, tested: list[int]) -> float:
        return (gain - _gain(shared, tested, variance)) / cost

    return Signs(
        readout=max(beyond_shared(_gain(shared, [axis, *own], variance), own) for axis, own in shake.items()),
        shake=max(beyond_shared(_gain(normal, own, variance), own) for own in shake.values()),
        centres=beyond_shared(_gain(normal, centres, variance), centres),
    )
