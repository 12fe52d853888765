"""Track the points of the keyframes on both sides into the frames of a stretch, and fit a pose to each frame."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pycolmap

from gasfm_cli.frontend.images.catalog import Photo
from gasfm_cli.frontend.video.tracking import TrackingImage, follow_points, read_for_tracking, spread_over_image
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.register.single_view import Effects, ViewFit, fit_view

CACHED_IMAGES = 16  # per thread; the way back through a stretch finds these decoded

Reader = Callable[[Photo], TrackingImage | None]


@dataclass(frozen=True, eq=False)
class Anchor:
    """A posed keyframe, with the observations that are followed from it."""

    photo: Photo
    camera: pycolmap.Camera
    keypoint_idx: np.ndarray  # (num_points,)
    xy: np.ndarray  # (num_points, 2)
    point_ids: np.ndarray  # (num_points,)
    xyz: np.ndarray  # (num_points, 3)


class Anchors:
    """Makes the anchors of a model's keyframes. Points with long tracks are preferred: they are the best placed."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._keypoints, self._keypoint_idx = model.tracks.all_keypoints()
        self._track_lengths = np.bincount(model.tracks.track, model.structure.inliers)

    def of(self, photo: Photo) -> Anchor:
        model = self._model
        view_idx = int(np.searchsorted(model.tracks.image_ids, photo.image_id))
        obs = model.observations.obs_of(view_idx)
        keypoints = self._keypoints[view_idx].astype(float)
        merit = np.zeros(len(keypoints))
        merit[self._keypoint_idx[obs]] = self._track_lengths[model.tracks.track[obs]]
        image = model.reconstruction.image(photo.image_id)
        seen = np.array(image.get_observation_point2D_idxs(), int)
        chosen = seen[spread_over_image(keypoints[seen], merit[seen], photo.header.size)]
        point_ids = [image.point2D(keypoint_idx).point3D_id for keypoint_idx in chosen.tolist()]
        return Anchor(
            photo,
            copy.copy(model.reconstruction.camera(image.camera_id)),
            keypoint_idx=chosen,
            xy=keypoints[chosen],
            point_ids=np.array(point_ids, int),
            xyz=np.array([model.reconstruction.point3D(point_id).xyz for point_id in point_ids]).reshape(-1, 3),
        )


@dataclass(frozen=True)
class StretchTask:
    before: Anchor | None
    frames: list[Photo]
    after: Anchor | None
    effects: Effects
    max_error_px: float
    seed: int


@dataclass(frozen=True, eq=False)
class TrackedFrame:
    """A frame with a pose that is yet to be checked. Its observations are the inliers, one for each point."""

    photo: Photo
    anchors: list[Anchor]
    fit: ViewFit  # its camera has the id of an anchor's, but other parameters with a zoom or stabilisation
    inlier_share: float  # of the points from the side that fits best: a cut or a blurred frame may spoil the other
    xy: np.ndarray  # (num_obs, 2)
    point_ids: np.ndarray  # (num_obs,)


def _follow(anchor: Anchor, frames: list[Photo], read: Reader) -> np.ndarray:
    """(num_frames, num_points, 2), with NaN where a point is lost."""
    xy = np.full((len(frames), *anchor.xy.shape), np.nan)
    if keyframe := read(anchor.photo):
        for i, found in enumerate(follow_points(keyframe, anchor.xy, map(read, frames))):
            xy[i] = found
    return xy


def _camera_between(first: pycolmap.Camera, last: pycolmap.Camera, share: float) -> pycolmap.Camera:
    camera = copy.copy(first)
    if first.camera_id != last.camera_id and first.model == last.model:
        camera.params = (first.params + share * (last.params - first.params)).tolist()
    return camera


def _pose_frame(task: StretchTask, number: int, anchors: list[Anchor], tracks: list[np.ndarray]) -> TrackedFrame | None:
    """A point that both keyframes see counts twice, so that its drift from the two sides averages out."""
    xy = np.concatenate([own[number] for own in tracks])
    is_found = np.isfinite(xy[:, 0])
    xy = xy[is_found]
    side = np.repeat(range(len(anchors)), [len(anchor.xy) for anchor in anchors])[is_found]
    point_ids = np.concatenate([anchor.point_ids for anchor in anchors])[is_found]
    xyz = np.concatenate([anchor.xyz for anchor in anchors])[is_found]
    camera = _camera_between(anchors[0].camera, anchors[-1].camera, (number + 1) / (len(task.frames) + 1))
    fit = fit_view(xy, xyz, camera, task.effects, task.max_error_px, task.seed)
    if fit is None:
        return None
    is_inlier = fit.errors_px <= task.max_error_px
    best_side = np.bincount(side[is_inlier]).argmax()
    inliers = np.argsort(fit.errors_px)[: is_inlier.sum()]
    kept = inliers[np.unique(point_ids[inliers], return_index=True)[1]]
    inlier_share = float(is_inlier[side == best_side].mean())
    return TrackedFrame(task.frames[number], anchors, fit, inlier_share, xy[kept], point_ids[kept])


def cached_reader(photos: Iterable[Photo], num_threads: int) -> Reader:
    """For all threads, since two stretches share each keyframe."""
    by_id = {photo.image_id: photo for photo in photos}
    cached = lru_cache(CACHED_IMAGES * num_threads)(lambda image_id: read_for_tracking(by_id[image_id]))
    return lambda photo: cached(photo.image_id)


def track_stretch(read: Reader, task: StretchTask) -> list[TrackedFrame | None]:
    """For each frame of the stretch; None where no pose fits."""
    anchors = [anchor for anchor in (task.before, task.after) if anchor]
    tracks = []
    if task.before:
        tracks.append(_follow(task.before, task.frames, read))
    if task.after:
        tracks.append(_follow(task.after, task.frames[::-1], read)[::-1])
    return [_pose_frame(task, number, anchors, tracks) for number in range(len(task.frames))]
