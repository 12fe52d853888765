"""The part of a model that new images see, as tracks: their matches, joined with the old points that those reach."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping

import numpy as np
import pycolmap

from gasfm_cli.frontend.extension.additions import Additions
from gasfm_cli.frontend.extension.frames import new_frames
from gasfm_cli.frontend.matching.matcher import Pair
from gasfm_cli.geometry.rays import group_by
from gasfm_cli.geometry.view_graph.track_building import end_to_end, join_matches
from gasfm_cli.io.colmap.stored_model import StoredModel
from gasfm_cli.scene import Frames, Pairs, Rig, Tracks


def _rig(rig: pycolmap.Rig) -> Rig:
    others = {sensor.id: None if pose is None else pose.matrix() for sensor, pose in rig.non_ref_sensors.items()}
    return Rig(rig.rig_id, rig.ref_sensor_id.id, others)


def _frames(image_ids: list[int], old: StoredModel, additions: Additions) -> Frames:
    new = new_frames(additions, old)
    rigs = [*old.reconstruction.rigs.values(), *new.rigs]
    frame_of = {data.id: frame for frame in new.frames for data in frame.image_ids}
    frames = [frame_of.get(i) or old.reconstruction.frame(old.reconstruction.image(i).frame_id) for i in image_ids]
    return Frames(
        rigs={rig.rig_id: _rig(rig) for rig in rigs},
        frame_ids=np.array([frame.frame_id for frame in frames]),
        rig_ids=np.array([frame.rig_id for frame in frames]),
    )


def _reached_keypoints(
    old: StoredModel, inliers: Mapping[Pair, np.ndarray], matched: Collection[int]
) -> dict[int, np.ndarray]:
    """By image id, the indices of observations of the old points that some match reaches.

    Those in `matched` images are all there. Of a point's others, a few are enough to hold it in place.
    """
    reached = [old.points_at(pair[k], matches[:, k]) for pair, matches in inliers.items() for k in (0, 1)]
    reached_ids = np.concatenate([np.zeros(0, np.int64), *reached])
    counts = [len(own) for own in old.point_ids.values()]
    point_ids = np.concatenate(list(old.point_ids.values()))
    is_reached = np.isin(point_ids, reached_ids[reached_ids >= 0])
    others = np.flatnonzero(is_reached & np.repeat([image_id not in matched for image_id in old.point_ids], counts))
    others = others[np.argsort(point_ids[others], kind="stable")]
    is_inner = (np.diff(point_ids[others], prepend=-1) == 0) & (np.diff(point_ids[others], append=-1) == 0)
    is_reached[others[is_inner]] = False  # the first and the last image tend to be the furthest apart
    masks = zip(old.point_ids, np.split(is_reached, np.cumsum(counts)[:-1]), strict=True)
    return {image_id: np.flatnonzero(mask) for image_id, mask in masks if mask.any()}


def _old_links(old: StoredModel, reached: Mapping[int, np.ndarray], first_keypoint: Mapping[int, int]) -> np.ndarray:
    """(num_links, 2) each observation of an old point with the point's first, among the keypoints laid end to end."""
    if not reached:
        return np.zeros((0, 2), np.int64)
    keypoints = np.concatenate([first_keypoint[image_id] + own for image_id, own in reached.items()])
    point_ids = np.concatenate([old.point_ids[image_id][own] for image_id, own in reached.items()])
    _, first, point = np.unique(point_ids, return_index=True, return_inverse=True)
    return np.column_stack([keypoints[first[point]], keypoints])


def local_tracks(
    old: StoredModel,
    additions: Additions,
    new_ids: list[int],
    inliers: Mapping[Pair, np.ndarray],
    keypoints_of: Callable[[int], np.ndarray],
) -> Tracks:
    """The old views that take part come first, and then the images `new_ids`."""
    inliers = {pair: own for pair, own in sorted(inliers.items(), key=lambda item: -len(item[1])) if len(own)}
    matched = {image_id for pair in inliers for image_id in pair}.union(new_ids)
    reached = _reached_keypoints(old, inliers, matched)
    old_ids = [image_id for image_id in old.names if image_id in reached or image_id in matched]
    image_ids = old_ids + new_ids
    view_of = {image_id: view for view, image_id in enumerate(image_ids)}
    keypoints = tuple(keypoints_of(i)[:, :2].astype(float) if i in matched else old.keypoints[i] for i in image_ids)
    counts = np.array([len(own) for own in keypoints])
    starts = np.cumsum(counts) - counts
    views = np.array([[view_of[image_id] for image_id in pair] for pair in inliers], np.int64).reshape(-1, 2)
    pairs = Pairs(views, tuple(inliers.values()), fundamental=np.full((len(views), 3, 3), np.nan))

    links = _old_links(old, reached, dict(zip(image_ids, starts.tolist(), strict=True)))
    view = np.repeat(np.arange(len(counts)), counts)
    track_of_keypoint = join_matches(np.vstack([links, end_to_end(pairs, counts)]), view, len(counts))[0]
    used = np.flatnonzero(track_of_keypoint >= 0)
    ids, track = np.unique(track_of_keypoint[used], return_inverse=True)
    order = group_by(track, len(ids))[1]
    used = used[order]

    camera_ids = [*map(old.camera_id_of, old_ids), *(additions.camera_ids[i] for i in new_ids)]
    used_ids, camera_idx = np.unique(camera_ids, return_inverse=True)
    return Tracks(
        view=view[used],
        track=track[order],
        xy=np.concatenate(keypoints).take(used, axis=0),
        num_tracks=len(ids),
        cameras=tuple(additions.cameras.get(i) or old.camera(i) for i in used_ids.tolist()),
        camera_idx=camera_idx,
        image_ids=np.array(image_ids),
        names=tuple(old.names.get(i) or additions.names[i] for i in image_ids),
        keypoints=keypoints,
        keypoint_idx=used - starts[view[used]],
        pairs=pairs,
        frames=_frames(image_ids, old, additions),
    )
