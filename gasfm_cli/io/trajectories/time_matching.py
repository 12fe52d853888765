"""Which pose of a trajectory belongs to which image."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.io.base.text import natural_key
from gasfm_cli.io.trajectories.image_matching import without_suffix
from gasfm_cli.io.trajectories.pose_files import Trajectory
from gasfm_cli.scene import Reference

MAX_TIME_GAP_S = 0.02  # as in the tools of the TUM benchmark
MIN_CLOCK = 1e8  # a whole number from here on is a time since 1970, and one below it counts frames
UNITS = (1.0, 1e-3, 1e-6, 1e-9)  # of a time, in seconds


@dataclass(frozen=True, eq=False)
class Images:
    names: Sequence[str]
    ids: np.ndarray  # (num_views,)
    are_all: bool  # False for a model that may have left some out


def numbers_in(names: Sequence[str]) -> np.ndarray | None:
    """The last number in each name, if each has one of its own."""
    found = [re.findall(r"[0-9]{1,20}(?:\.[0-9]{1,20})?", without_suffix(name.rsplit("/")[-1])) for name in names]
    numbers = np.array([float(own[-1]) for own in found if own])
    return numbers if len(np.unique(numbers)) == len(names) else None


def _nearest(wanted: np.ndarray, times: np.ndarray, max_gap: float) -> np.ndarray:
    """For each wanted time the index of the nearest, or -1. A pose goes to the image that is closest to it."""
    after = np.searchsorted(times, wanted).clip(max=len(times) - 1)
    before = (after - 1).clip(min=0)
    nearest = np.where(np.abs(times[before] - wanted) <= np.abs(times[after] - wanted), before, after)
    gaps = np.abs(times[nearest] - wanted)
    by_gap = np.argsort(gaps, kind="stable")
    closest = by_gap[np.unique(nearest[by_gap], return_index=True)[1]]
    found = np.full(len(wanted), -1)
    found[closest] = np.where(gaps[closest] <= max_gap, nearest[closest], -1)
    return found


def _by_time(numbers: np.ndarray, times: np.ndarray) -> np.ndarray | None:
    if (numbers == np.round(numbers)).all() and numbers.max() < MIN_CLOCK:  # frame numbers, not clock times
        found = _nearest(numbers, times, 0.0)
        is_subset = (found >= 0).sum() == min(len(numbers), len(times))
        return found if is_subset and (times == np.round(times)).all() else None
    seconds = next((times * unit for unit in UNITS if times.max() * unit < 100 * MIN_CLOCK), times)
    found = max((_nearest(numbers * unit, seconds, MAX_TIME_GAP_S) for unit in UNITS), key=lambda own: (own >= 0).sum())
    return found if (found >= 0).sum() >= min(2, len(numbers)) else None


def _match(trajectory: Trajectory, images: Images) -> tuple[np.ndarray, str]:
    """For each image the index of its pose, or -1; and what they were matched by."""
    count, numbers = len(trajectory.names), numbers_in(images.names)
    if numbers is not None and trajectory.times is not None:
        found = _by_time(numbers, trajectory.times)
        if found is not None:
            return found, "time"
    order = np.array(sorted(range(len(images.names)), key=lambda i: natural_key(images.names[i])))
    if len(order) == count:
        return np.argsort(order), "order"
    if numbers is not None and trajectory.times is None and (numbers == np.round(numbers)).all():
        frames = numbers - np.array_equal(numbers, images.ids)  # names that equal the ids count from 1
        if frames.min() >= 0 and frames.max() < count:
            return frames.astype(np.int64), "frame number"
    ids = images.ids[order]
    if not images.are_all and (np.diff(ids) > 0).all() and ids[0] >= 1 and count / 2 <= ids[-1] <= count:
        return images.ids - 1, "order"  # the gaps in the ids are the images that were left out
    raise InputError(
        f"The trajectory has {count:,} poses for {len(order):,} images, whose names (such as {images.names[0]!r}) "
        "are not its timestamps. Give one pose per image, in the order of their names."
    )


def name_trajectory(trajectory: Trajectory, images: Images) -> tuple[Reference, str]:
    """The images' poses under their names, and what they were matched by.

    Where images may be missing and the trajectory has a pose per image, the other poses stay, as the missing ones.
    """
    found, matched_by = _match(trajectory, images)
    name_of = {int(pose): name for pose, name in zip(found, images.names, strict=True) if pose >= 0}
    kept = np.array(sorted(name_of))
    if not images.are_all and len(kept) > 1 and np.median(np.diff(kept)) == 1:
        kept = np.arange(len(trajectory.names))
    names = tuple(name_of.get(pose, f"pose {pose + 1}") for pose in kept.tolist())
    return Reference(trajectory.poses[kept], trajectory.image_ids[kept], names), matched_by
