"""Each view's velocity, from the poses of the views that were taken just before and after it.

The time is the last number in a view's name: a video's frame, a photo's counter or a timestamp. Where those numbers
mean nothing, neither do the velocities, and the readout time that multiplies them comes out as 0.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gasfm_cli.geometry import rotations as so3
from gasfm_cli.scene import Poses

NUMBER = re.compile(r"\d{1,20}(?:\.\d{1,20})?", re.ASCII)
SUFFIX = re.compile(r"\.[A-Za-z]\w*$")


@dataclass(frozen=True, eq=False)
class Velocities:
    per_interval: np.ndarray  # (num_views, 6) the solver's step of each pose; 0 for a view that is in no sequence
    interval: np.ndarray  # (num_cameras,) the median time from one view to the next; NaN where there is no sequence


def _sequences(names: Sequence[str], views: np.ndarray) -> list[dict[float, int]]:
    """The views by their times, for each set of names that differ in nothing else."""
    sequences: dict[tuple[str, str], dict[float, int]] = defaultdict(dict)
    for view_idx in views.tolist():
        stem = SUFFIX.sub("", names[view_idx])
        if numbers := list(NUMBER.finditer(stem)):
            last = numbers[-1]
            sequences[stem[: last.start()], stem[last.end() :]][float(last[0])] = view_idx
    return [sequence for sequence in sequences.values() if len(sequence) > 1]


def _steps(start: Poses, end: Poses) -> np.ndarray:
    """(num_views, 6) the solver's steps that take the poses `start` to `end`, to first order."""
    turns = so3.log(end.rotations @ start.rotations.swapaxes(1, 2))
    return np.hstack([turns, np.einsum("vab,vb->va", start.rotations, start.centres - end.centres)])


def velocities(poses: Poses, names: Sequence[str], camera_idx: np.ndarray, num_cameras: int) -> Velocities:
    """The mean of the slopes to both neighbours. Weighed by their nearness, it is that of a parabola through them."""
    sums = np.zeros((len(names), 6))
    weights = np.zeros((len(names), 1))
    interval = np.full(num_cameras, np.nan)
    for idx in np.unique(camera_idx).tolist():
        links = [
            (sequence[before], sequence[after], after - before)
            for sequence in _sequences(names, np.flatnonzero(poses.registered & (camera_idx == idx)))
            for before, after in zip(sorted(sequence), sorted(sequence)[1:], strict=False)
        ]
        if not links:
            continue
        earlier, later, times = (np.array(column) for column in zip(*links, strict=True))
        interval[idx] = np.median(times)
        gaps = times[:, None] / interval[idx]
        sums[earlier] += _steps(poses[earlier], poses[later]) / gaps**2
        sums[later] -= _steps(poses[later], poses[earlier]) / gaps**2
        weights[earlier] += 1 / gaps
        weights[later] += 1 / gaps
    return Velocities(sums / np.where(weights > 0, weights, 1), interval)
