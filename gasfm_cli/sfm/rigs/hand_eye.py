"""Join two models that share no points, but whose cameras rode on one rig."""

from __future__ import annotations

import numpy as np

from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.alignment import Similarity
from gasfm_cli.geometry.camera.intrinsics import RigLayout
from gasfm_cli.geometry.rigid import compose, invert
from gasfm_cli.scene import Poses

TRAVEL_WEIGHT = 0.03  # of a direction of travel against a radian of turn; the lever arm makes it inexact
LEVER_PULL = 0.02  # draws to zero what the motion leaves open of the lever arm, such as its height on a flat road


def _turn_between(first: Poses, second: Poses) -> np.ndarray:
    """The rotation from the first camera to the second: both feel the same turns, and nearly the same travel."""
    count = len(first.centres)
    i = np.tile(np.arange(count), 2)
    j = (i + np.repeat([1, count // 3 + 1], count)) % count

    def felt(poses: Poses) -> np.ndarray:
        turns = so3.log(poses.rotations[j] @ poses.rotations[i].swapaxes(1, 2))
        travel = np.einsum("kab,kb->ka", poses.rotations[i], poses.centres[j] - poses.centres[i])
        travel *= TRAVEL_WEIGHT / (np.linalg.norm(travel, axis=1).mean() + 1e-300)
        return np.vstack([turns * (np.linalg.norm(turns, axis=1, keepdims=True) < 3), travel])

    return so3.nearest(felt(second).T @ felt(first))


def _similarity(first: Poses, second: Poses, turn: np.ndarray) -> Similarity:
    """From the second world to the first: scale * second centre + shift = first centre + the lever arm, turned."""
    rotation = so3.nearest((first.rotations.swapaxes(1, 2) @ turn.T @ second.rotations).sum(axis=0))
    count = len(first.centres)
    columns = [
        (second.centres @ rotation.T)[:, :, None],
        np.tile(np.eye(3), (count, 1, 1)),
        -first.rotations.swapaxes(1, 2),
    ]
    matrix = np.vstack([np.concatenate(columns, axis=2).reshape(-1, 7), LEVER_PULL * count**0.5 * np.eye(7)[4:]])
    solution = np.linalg.lstsq(matrix, np.append(first.centres, np.zeros(3)))[0]
    return Similarity(float(solution[0]), rotation, solution[1:4])


def join_sensor(rig_layout: RigLayout, model: Poses, other: Poses, min_frames: int) -> Poses | None:
    """`model` with the views of `other` added, by the two sensors that share most frames. None if that fails."""
    view_at = np.full((rig_layout.frame.max() + 1, len(rig_layout.is_free)), -1)
    view_at[rig_layout.frame, rig_layout.sensor] = np.arange(len(rig_layout.frame))
    here, there = ((view_at >= 0) & poses.registered[view_at] for poses in (model, other))
    shared = here.T.astype(int) @ there
    if shared.max() < min_frames:
        return None
    a, b = np.unravel_index(shared.argmax(), shared.shape)
    frames = here[:, a] & there[:, b]
    first, second = model[view_at[frames, a]], other[view_at[frames, b]]
    known = compose(rig_layout.sensor_from_rig[b], invert(rig_layout.sensor_from_rig[a]))[:, :3]
    similarity = _similarity(first, second, known if np.isfinite(known).all() else _turn_between(first, second))
    if not similarity.scale > 0:
        return None
    moved, added = similarity.of_poses(other), other.registered
    return Poses(
        np.where(added[:, None, None], moved.rotations, model.rotations),
        np.where(added[:, None], moved.centres, model.centres),
    )
