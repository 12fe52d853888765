"""Which block of six unknowns belongs to what."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gasfm_cli.geometry.camera.intrinsics import Observations
from gasfm_cli.geometry.camera.projection import FOCAL
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.optim.bundle.kernels import FRAME, LENS, POSE
from gasfm_cli.optim.skyline import Envelope


@dataclass(frozen=True, eq=False)
class Layout:
    """Block numbers, -1 for none. Poses come in an order that keeps the envelope narrow, and what views share comes
    right after the last of them.
    """

    pose: np.ndarray  # (num_views,) on a rig, that of the view's frame
    sensor: np.ndarray  # (num_views,) of a free sensor_from_rig
    offset: np.ndarray  # (num_views,)
    lens: np.ndarray  # (num_lenses, 2)
    num_blocks: int

    @classmethod
    def of(cls, rays: Observations) -> Layout:
        intrinsics, rig_layout, none = rays.intrinsics, rays.intrinsics.rig_layout, np.full(rays.num_views, -1)
        if rig_layout is None:
            frame, sensor, rank = np.arange(rays.num_views), none, Envelope.covisible(rays, 6).rank
        else:
            frame, sensor = rig_layout.frame, np.where(rig_layout.is_free[rig_layout.sensor], rig_layout.sensor, -1)
            by_frame = Rays(frame[rays.view], rays.track, rays.rays, np.ones(frame.max() + 1), rays.num_tracks)
            rank = Envelope.covisible(by_frame, 6).rank[frame]
        offset = np.where(intrinsics.offset_sigma[intrinsics.of_view, FOCAL] > 0, np.arange(rays.num_views), -1)
        has_terms = intrinsics.prior_sigma.reshape(-1, 2, 6).max(axis=2)[intrinsics.of_view] > 0
        owners = np.column_stack([frame, sensor, offset, np.where(has_terms, intrinsics.of_view[:, None], -1)])
        views, slots = np.nonzero(owners >= 0)
        _, block = np.unique(slots * (owners.max() + 1) + owners[views, slots], return_inverse=True)
        last_rank = np.zeros(block.max() + 1, np.int64)
        np.maximum.at(last_rank, block, rank[views])
        owners[views, slots] = np.argsort(np.argsort(last_rank, kind="stable"))[block]
        lens = np.full((len(intrinsics.kind), 2), -1)
        lens[intrinsics.of_view] = owners[:, 3:]
        return cls(owners[:, 0], owners[:, 1], owners[:, 2], lens, len(last_rank))

    def slots(self, rays: Observations) -> tuple[np.ndarray, np.ndarray]:
        """For the kernel: each view's blocks, and where each slot's columns start in an observation's Jacobian."""
        block_of = np.column_stack([self.pose, self.sensor, self.offset, self.lens[rays.intrinsics.of_view]])
        columns = np.array([POSE if rays.intrinsics.rig_layout is None else FRAME, POSE, LENS, LENS, LENS + 6])
        used = block_of.max(axis=0) >= 0
        return np.ascontiguousarray(block_of[:, used]), columns[used]
