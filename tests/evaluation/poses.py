"""Poses to compare, and a similarity to move them by."""

import numpy as np

from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.alignment import Similarity
from gasfm_cli.scene import Poses, Reference
from tests.scenes import arc

MOVE = Similarity(2.5, so3.exp(np.array([0.3, -1, 2])), np.array([4.0, 5, 6]))
LINE = Poses(arc(8).rotations, np.outer(np.arange(8.0), [1, 2, 0]))


def named(poses, names=None, ids=None):
    count = len(poses.centres)
    return Reference(
        poses, np.arange(1, count + 1) if ids is None else ids, names or tuple(f"img{i}.jpg" for i in range(count))
    )
