"""Which block of six unknowns belongs to what."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gasfm_cli.geometry.bundle.kernels import FRAME, LENS, POSE
from gasfm_cli.geometry.bundle.projection import FOCAL
from gasfm_cli.geometry.bundle.unknowns import Measured
from gasfm_cli.geometry.envelope import Envelope
from gasfm_cli.geometry.rays import Rays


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
    def of(cls, rays: Measured) -> Layout:
        lenses, mounts, none = rays.lenses, rays.lenses.mounts, np.full(rays.num_views, -1)
        if mounts is None:
            frame, sensor, rank = np.arange(rays.num_views), none, Envelope.covisible(rays, 6).rank
        else:
            frame, sensor = mounts.frame, np.where(mounts.is_free[mounts.sensor], mounts.sensor, -1)
            by_frame = Rays(frame[rays.view], rays.track, rays.rays, np.ones(frame.max() + 1), rays.num_tracks)
            rank = Envelope.covisible(by_frame, 6).rank[frame]
        offset = np.where(lenses.offset_spread[lenses.of_view, FOCAL] > 0, np.arange(rays.num_views), -1)
        has_terms = lenses.spread.reshape(-1, 2, 6).max(axis=2)[lenses.of_view] > 0
        owners = np.column_stack([frame, sensor, offset, np.where(has_terms, lenses.of_view[:, None], -1)])
        views, slots = np.nonzero(owners >= 0)
        _, block = np.unique(slots * (owners.max() + 1) + owners[views, slots], return_inverse=True)
        last_rank = np.zeros(block.max() + 1, np.int64)
        np.maximum.at(last_rank, block, rank[views])
        owners[views, slots] = np.argsort(np.argsort(last_rank, kind="stable"))[block]
        lens = np.full((len(lenses.kind), 2), -1)
        lens[lenses.of_view] = owners[:, 3:]
        return cls(owners[:, 0], owners[:, 1], owners[:, 2], lens, len(last_rank))

    def slots(self, rays: Measured) -> tuple[np.ndarray, np.ndarray]:
        """For the kernel: each view's blocks, and where each slot's columns start in an observation's Jacobian."""
        block_of = np.column_stack([self.pose, self.sensor, self.offset, self.lens[rays.lenses.of_view]])
        columns = np.array([POSE if rays.lenses.mounts is None else FRAME, POSE, LENS, LENS, LENS + 6])
        used = block_of.max(axis=0) >= 0
        return np.ascontiguousarray(block_of[:, used]), columns[used]
