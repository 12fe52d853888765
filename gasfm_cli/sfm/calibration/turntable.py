"""Recognise a turntable: every pose is one pose, turned about one axis.

This motion cannot show where the principal point lies along the axis, however good the tracks are. So the principal
point is taken as given, and the user is told, rather than doubting every model of a turntable.
"""

from __future__ import annotations

import numpy as np

from gasfm_cli.scene import Poses

MIN_VIEWS = 6
MIN_TURN_DEG = 15.0  # the root mean square about the mean; a straight path also keeps one axis
MAX_WOBBLE_DEG = 0.5  # of the axis as the camera sees it; a walk round a thing wobbles by degrees


def is_turntable(poses: Poses, max_wobble_deg: float = MAX_WOBBLE_DEG) -> bool:
    """Whether one direction and one point of the world stay fixed in the camera's frame."""
    rotations, centres = poses.rotations[poses.registered], poses.centres[poses.registered]
    if len(centres) < MIN_VIEWS:
        return False
    varying = (rotations - rotations.mean(axis=0)).reshape(-1, 3)
    _, turn, wobble = np.linalg.svd(varying, compute_uv=False) / np.sqrt(len(centres))
    if turn < np.radians(MIN_TURN_DEG) or wobble > np.radians(max_wobble_deg):
        return False
    shifts = np.einsum("vab,vb->va", rotations, centres - centres.mean(axis=0))
    shifts = (shifts - shifts.mean(axis=0)).ravel()
    on_axis = np.linalg.lstsq(varying, shifts, rcond=np.sqrt(wobble / turn))[0]  # any point of the axis will do
    drift = np.linalg.norm(varying @ on_axis - shifts) / np.sqrt(len(centres))
    radius = np.linalg.norm(centres - centres.mean(axis=0) - on_axis, axis=1).mean()
    return bool(drift < np.radians(max_wobble_deg) * radius)
