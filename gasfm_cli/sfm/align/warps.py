"""Choose each track's reference view, and predict from the model how its patch looks in the track's other views."""

from __future__ import annotations

from functools import partial

import numpy as np

from gasfm_cli.runtime.compiled import on_all_cores
from gasfm_cli.sfm.model import Model

MIN_COSINE = 0.1  # between two rays of a track; at a wider angle the patch is seen edge on, or from behind
BATCH_OBS = 20_000  # so that the arrays stay in the processor's cache
FAR_SQUARE = 1e30  # stands in for NaN, as of a point at a camera's centre


def _from_cameras(model: Model, obs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The directions (num_obs, 3) from the cameras to the points, and the distances."""
    points = model.structure.points.take(model.observations.track[obs], axis=0)
    offsets = points[:, :3] - points[:, 3:] * model.poses.centres.take(model.observations.view[obs], axis=0)
    distances = np.sqrt(np.einsum("oa,oa->o", offsets, offsets))
    return offsets / distances[:, None], distances


def _most_central(model: Model, obs: np.ndarray) -> np.ndarray:
    rays = model.observations
    is_first = np.diff(rays.track[obs], prepend=-1) != 0
    starts = np.flatnonzero(is_first)
    track = np.cumsum(is_first) - 1
    directions, distances = _from_cameras(model, obs)
    viewpoints = np.column_stack([directions, np.log(distances / rays.focal_px[rays.view[obs]])])
    means = np.add.reduceat(viewpoints, starts) / np.bincount(track)[:, None]
    offsets = viewpoints - means.take(track, axis=0)
    squares = np.fmin(np.einsum("oa,oa->o", offsets, offsets), FAR_SQUARE).astype(np.float32)  # so two views tie
    is_fixed = model.is_fixed[rays.view[obs]]
    squares[np.logical_or.reduceat(is_fixed, starts)[track] & ~is_fixed] = np.inf
    least = np.flatnonzero(squares == np.minimum.reduceat(squares, starts)[track])
    return obs[least[np.diff(track[least], prepend=-1) != 0]][track]


def choose_references(model: Model, obs: np.ndarray) -> np.ndarray:
    """For each of the rising `obs`, the one of its track that is the most central in direction and in scale.

    A fixed view comes first, since its keypoints stay.
    """
    track = model.observations.track[obs]
    batches = np.split(obs, np.searchsorted(track, track[BATCH_OBS::BATCH_OBS]))
    return np.concatenate(on_all_cores(partial(_most_central, model), batches))


def _pixel_steps(model: Model, obs: np.ndarray) -> np.ndarray:
    """(num_obs, 3, 2) how the ray turns, in the world, for a step of one pixel along x and along y."""
    rays = model.observations
    view = rays.view[obs]
    xy, own_rays = rays.xy.take(obs, axis=0), rays.rays.take(obs, axis=0)
    turns = [model.intrinsics.unproject(view, xy + step) - own_rays for step in np.eye(2)]
    return model.poses.rotations[view].swapaxes(1, 2) @ np.stack(turns, axis=2)


def predict_axes(model: Model, obs: np.ndarray, references: np.ndarray) -> np.ndarray:
    """(num_obs, 2, 2) from an offset in the reference's pixels to one in the observation's; NaN where there is none.

    The surface is taken to face the reference. Alignment then finds its true slant.
    """
    normals, reference_distances = _from_cameras(model, references)
    directions, distances = _from_cameras(model, obs)
    cosines = np.einsum("oa,oa->o", normals, directions)
    on_surface = _pixel_steps(model, references) * (reference_distances / distances)[:, None, None]
    own = _pixel_steps(model, obs)
    # Least squares drops the part of a step on the surface that runs along this view's ray.
    gram = own.swapaxes(1, 2) @ own
    adjugate = gram[:, ::-1, ::-1] * [[1, -1], [-1, 1]]
    determinant = gram[:, 0, 0] * gram[:, 1, 1] - gram[:, 0, 1] ** 2
    determinant[~((cosines > MIN_COSINE) & (determinant > 0))] = np.nan
    return adjugate @ own.swapaxes(1, 2) @ on_surface / determinant[:, None, None]
