import numpy as np
import pytest

from gasfm_cli.geometry.rays import Rays
from gasfm_cli.optim.linear.block_sparse import Pattern
from gasfm_cli.optim.schur import SchurComplement, Slots


@pytest.mark.parametrize("batch_obs", [3, 10_000])
@pytest.mark.parametrize("rows_per_obs", [2, 4])
def test_reduced_system_equals_the_dense_one_for_any_jacobians(rows_per_obs, batch_obs, monkeypatch):
    """With a block per view, one that three views share, a track without observations, and tracks over a batch long."""
    monkeypatch.setattr("gasfm_cli.optim.schur.BATCH_OBS", batch_obs)
    rng = np.random.default_rng(0)
    visible = rng.random((20, 5)) < 0.5
    visible[:, :2] = True
    visible[7] = False
    track, view = np.ascontiguousarray(np.nonzero(visible))
    rays = Rays(view, track, np.zeros((len(view), 3)), np.ones(5), num_tracks=20)
    slots = Slots(np.array([[0, 3], [1, 3], [2, 3], [5, -1], [4, -1]]), first_column=np.array([6, 0]))
    num_rows = rows_per_obs * len(view)
    residual, by_point, by_camera = (rng.normal(size=(num_rows, *shape)) for shape in ((), (3,), (12,)))

    def linearize(begin, end, out):
        own = slice(rows_per_obs * begin, rows_per_obs * end)
        for target, source in zip(out[:3], (residual, by_point, by_camera), strict=True):
            target[: own.stop - own.start] = source[own]

    cameras, points = np.zeros((num_rows, 7, 6)), np.zeros((num_rows, 20, 3))  # block -1 is dropped
    rows = np.arange(num_rows)
    cameras[rows[:, None], slots.block_of[view[rows // rows_per_obs]]] = by_camera.reshape(-1, 2, 6)[:, ::-1]
    points[rows, track[rows // rows_per_obs]] = by_point
    cameras, points = cameras[:, :6].reshape(num_rows, -1), points.reshape(num_rows, -1)
    projected = cameras - points @ np.linalg.pinv(points) @ cameras

    pattern = Pattern.of(rays, slots.block_of, max_factor_cost=np.inf)
    reduced = SchurComplement(rays, slots, pattern, num_columns=12).reduce(linearize, rows_per_obs)
    matrix = np.array([pattern.times(reduced.matrix, column) for column in np.eye(36)])
    np.testing.assert_allclose(matrix, projected.T @ projected, atol=1e-9)
    np.testing.assert_allclose(reduced.rhs.ravel(), -projected.T @ residual, atol=1e-9)
    np.testing.assert_allclose(reduced.scale.ravel(), np.square(cameras).sum(axis=0))
