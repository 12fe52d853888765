"""Which block of six unknowns belongs to what."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gasfm_cli.geometry.camera.intrinsics import Observations
from gasfm_cli.geometry.camera.terms import NUM_TERMS, NUM_VIEW_TERMS
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.optim.bundle.kernels import FRAME_COLUMN, NUM_COLUMNS, POSE_COLUMN, TERM_COLUMN
from gasfm_cli.optim.linear.ordering import view_ranks
from gasfm_cli.optim.linear.skyline import BLOCK
from gasfm_cli.optim.schur import Slots


@dataclass(frozen=True, eq=False)
class Layout:
    """-1 stands for none. Poses come in an order that keeps the envelope narrow, and what views share comes right
    after the last of them. A block of terms exists if any of its six is free.
    """

    pose: np.ndarray  # (num_views,) block; on a rig, that of the view's frame
    sensor: np.ndarray  # (num_views,) block of a free sensor_from_rig
    offsets: np.ndarray  # (num_views, NUM_VIEW_TERMS) index among the unknowns
    terms: np.ndarray  # (num_cameras, NUM_TERMS) index among the unknowns
    further: np.ndarray  # (num_views, num_further) blocks whose columns follow those that the kernels fill
    slots: Slots
    num_blocks: int

    @classmethod
    def of(cls, rays: Observations, further_owners: np.ndarray) -> Layout:
        """Views with the same entry in a column of `further_owners` (num_views, num_further) share a further block."""
        intrinsics, rigs = rays.intrinsics, rays.intrinsics.rig_layout
        views = np.arange(rays.num_views)
        if rigs is None:
            frame, sensor = views, np.full(rays.num_views, -1)
            rank = view_ranks(rays)
        else:
            frame, sensor = rigs.frame, np.where(rigs.is_free[rigs.sensor], rigs.sensor, -1)
            by_frame = Rays(frame[rays.view], rays.track, rays.rays, np.ones(frame.max() + 1), rays.num_tracks)
            rank = view_ranks(by_frame)[frame]
        offsets = np.where(_has_free_term(intrinsics.offset_sigma)[intrinsics.of_view], views[:, None], -1)
        terms = np.where(_has_free_term(intrinsics.prior_sigma)[intrinsics.of_view], intrinsics.of_view[:, None], -1)
        block_of = _numbered(np.column_stack([frame, sensor, offsets, terms, further_owners]), rank)

        cuts = np.cumsum([offsets.shape[1], terms.shape[1]])
        offset_blocks, view_term_blocks, further = np.hsplit(block_of[:, 2:], cuts)
        term_blocks = np.full((len(intrinsics.kind), terms.shape[1]), -1)
        term_blocks[intrinsics.of_view] = view_term_blocks
        first_column = np.concatenate(
            [
                [POSE_COLUMN if rigs is None else FRAME_COLUMN, POSE_COLUMN],
                TERM_COLUMN + BLOCK * np.arange(offsets.shape[1]),
                TERM_COLUMN + BLOCK * np.arange(terms.shape[1]),
                NUM_COLUMNS + BLOCK * np.arange(further.shape[1]),
            ]
        )
        used = block_of.max(axis=0) >= 0
        return cls(
            pose=block_of[:, 0],
            sensor=block_of[:, 1],
            offsets=_unknowns(offset_blocks, NUM_VIEW_TERMS),
            terms=_unknowns(term_blocks, NUM_TERMS),
            further=further,
            slots=Slots(np.ascontiguousarray(block_of[:, used]), first_column[used]),
            num_blocks=int(block_of.max()) + 1,
        )


def _has_free_term(sigma: np.ndarray) -> np.ndarray:
    """From (n, num_terms) to one column for each block of them."""
    return np.maximum.reduceat(sigma, np.arange(0, sigma.shape[1], BLOCK), axis=1) > 0


def _numbered(owners: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """A block for each owner in each column of (num_views, num_slots), in the order of their last views' `rank`."""
    views, slots = np.nonzero(owners >= 0)
    _, block = np.unique(slots * (owners.max() + 1) + owners[views, slots], return_inverse=True)
    last_rank = np.zeros(block.max() + 1, np.int64)
    np.maximum.at(last_rank, block, rank[views])
    block_of = np.full_like(owners, -1)
    block_of[views, slots] = np.argsort(np.argsort(last_rank, kind="stable"))[block]
    return block_of


def _unknowns(blocks: np.ndarray, num_terms: int) -> np.ndarray:
    """From the blocks that hold some terms to each term's index among the unknowns."""
    block, within = np.divmod(np.arange(num_terms), BLOCK)
    return np.where(blocks[:, block] >= 0, BLOCK * blocks[:, block] + within, -1)
