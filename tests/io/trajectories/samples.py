"""Eight poses, and their text in each format that holds poses."""

import json

import numpy as np
from scipy.spatial.transform import Rotation

from tests.scenes import (
    arc,
)

POSES = arc(8)
NAMES = [f"shot{i + 7}.jpg" for i in range(8)]
TIMES = 1305031102.175304 + np.arange(8) / 3
FLIP = np.diag([1.0, -1, -1])


def lines(rows):
    return "".join(" ".join(f"{value:.7f}" for value in row) + "\n" for row in rows)


def tum(times=TIMES, poses=POSES, scalar_first=False):
    quaternions = Rotation.from_matrix(poses.rotations).inv().as_quat(scalar_first=scalar_first)
    header = "# timestamp tx ty tz " + ("qw qx qy qz\n" if scalar_first else "qx qy qz qw\n")
    return header + lines(np.column_stack([times, poses.centres, quaternions]))


def world_from_cam(axes=None):
    return np.concatenate(
        [POSES.rotations.transpose(0, 2, 1) @ (np.eye(3) if axes is None else axes), POSES.centres[:, :, None]], axis=2
    )


def kitti():
    return lines(world_from_cam().reshape(8, 12))


def transforms(names, **ids):
    frames = [
        {"file_path": name, "transform_matrix": [*matrix.tolist(), [0, 0, 0, 1]]} | {k: v[i] for k, v in ids.items()}
        for i, (name, matrix) in enumerate(zip(names, world_from_cam(FLIP), strict=True))
    ]
    return json.dumps({"fl_x": 1000, "frames": frames[::-1]}, indent=1)


def bundler():
    cameras = [lines([(900, 0, 0), *(FLIP @ m[:, :3]), FLIP @ m[:, 3]]) for m in POSES.cam_from_world]
    return "# Bundle file v0.3\n9 0\n" + "".join(cameras) + "0 0 0\n" * 5


def bal():
    rotations, translations = Rotation.from_matrix(FLIP @ POSES.rotations), POSES.cam_from_world[:, :, 3] @ FLIP
    return "8 0 0\n" + lines(np.column_stack([rotations.as_rotvec(), translations, np.tile((900, 0, 0), (8, 1))]))
