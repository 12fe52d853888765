"""The cameras and points that the recurrent network carries from pass to pass."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gasfm_cli.geometry.rays import Rays
from gasfm_cli.network.config import NetworkConfig
from gasfm_cli.network.recurrent.schedule import Schedule

AVERAGE_RATE = 0.25  # of the running mean of the steps
MAX_ERROR = 0.02  # radians
MIN_REVERSAL_LOGIT = 0.1
MAX_SWAPPED_RANGE = 3.0  # times the view's typical one
MIN_PASSES_APART = 6  # between two reversals, and after the last


class Entered(NamedTuple):
    """The part of a scene that a pass reads, and its indices in that scene."""

    rays: Rays
    views: np.ndarray
    tracks: np.ndarray
    obs: np.ndarray


class Update(NamedTuple):
    """What a pass predicts for the part that it read."""

    rotations: np.ndarray  # (num_views, 3, 3)
    centres: np.ndarray  # (num_views, 3)
    points: np.ndarray  # (num_tracks, 3)
    view_steps: np.ndarray  # (num_views, 6) the step that led to each camera
    view_features: np.ndarray  # (num_views, view_width) after the last layer
    point_features: np.ndarray  # (num_tracks, point_width)
    reversal_logits: np.ndarray  # (num_views, 1) that the estimate is the scene's depth-reversed twin

    def part(self, views: slice, tracks: slice) -> Update:
        return Update(
            self.rotations[views],
            self.centres[views],
            self.points[tracks],
            self.view_steps[views],
            self.view_features[views],
            self.point_features[tracks],
            self.reversal_logits[views],
        )


@dataclass(eq=False)
class Estimate:
    """It changes in place. All cameras start as the identity, and all points at a range of 1."""

    rays: Rays
    schedule: Schedule
    rotations: np.ndarray  # (num_views, 3, 3) cam_from_world
    centres: np.ndarray  # (num_views, 3)
    points: np.ndarray  # (num_tracks, 3)
    view_steps: np.ndarray  # (num_views, 2, 6) the last step, and the running mean of the steps
    point_steps: np.ndarray  # (num_tracks, 2, 3) likewise
    view_features: np.ndarray  # (num_views, view_width) of the last pass, or zeros
    point_features: np.ndarray  # (num_tracks, point_width)
    entered: Entered
    passes: int = 0  # that have run
    reversal_logit: float = 0.0  # the running mean of the network's, since the last reversal
    last_reversal: int = 0  # the pass after which it took place

    @classmethod
    def start(cls, rays: Rays, schedule: Schedule, config: NetworkConfig) -> Estimate:
        entered = _entered(rays, schedule, 0)
        return cls(
            rays,
            schedule,
            rotations=np.tile(np.eye(3), (rays.num_views, 1, 1)),
            centres=np.zeros((rays.num_views, 3)),
            points=_mean_directions(rays.track[entered.obs], entered.rays.rays, rays.num_tracks),
            view_steps=np.zeros((rays.num_views, 2, 6)),
            point_steps=np.zeros((rays.num_tracks, 2, 3)),
            view_features=np.zeros((rays.num_views, config.view_width), np.float32),
            point_features=np.zeros((rays.num_tracks, config.point_width), np.float32),
            entered=entered,
        )

    @property
    def cameras(self) -> np.ndarray:
        """(num_views, 3, 4) cam_from_world."""
        return np.concatenate([self.rotations, -self.rotations @ self.centres[:, :, None]], axis=2)

    @property
    def is_finished(self) -> bool:
        return self.passes >= self.schedule.num_passes

    @property
    def error(self) -> float:
        """The mean distance between the rays and the directions to their points, with a limit for outliers."""
        rays = self.rays
        local = np.einsum("kab,kb->ka", self.rotations[rays.view], self.points[rays.track] - self.centres[rays.view])
        directions = local / (np.linalg.norm(local, axis=1, keepdims=True) + 1e-30)
        return float(np.fmin(np.linalg.norm(directions - rays.rays, axis=1), MAX_ERROR).mean())

    def apply(self, update: Update) -> None:
        """End a pass, and let the next one's views enter."""
        _, views, tracks, _ = self.entered
        _record(self.view_steps, views, update.view_steps)
        _record(self.point_steps, tracks, update.points - self.points[tracks])
        self.rotations[views] = update.rotations
        self.centres[views] = update.centres
        self.points[tracks] = update.points
        self.view_features[views] = update.view_features
        self.point_features[tracks] = update.point_features
        self.passes += 1
        self.reversal_logit += AVERAGE_RATE * (float(update.reversal_logits.mean()) - self.reversal_logit)
        is_free = self.last_reversal + MIN_PASSES_APART <= self.passes <= self.schedule.num_passes - MIN_PASSES_APART
        if is_free and self.reversal_logit > MIN_REVERSAL_LOGIT:
            self.reverse_depth()
        if (self.schedule.view_entry == self.passes).any():
            self._enter()

    def _typical_ranges(self) -> np.ndarray:
        """(num_views,) the geometric mean of the ranges of each view's points; 1 for a view that has not entered."""
        view, track = self.rays.view[self.entered.obs], self.rays.track[self.entered.obs]
        log_ranges = np.log(np.linalg.norm(self.points[track] - self.centres[view], axis=1) + 1e-12)
        counts = np.bincount(view, minlength=self.rays.num_views)
        return np.exp(np.bincount(view, log_ranges, self.rays.num_views) / counts.clip(min=1))

    def reverse_depth(self) -> None:
        """Mirror the world, and in each view swap near and far. Under a long lens the images hardly change."""
        rays, views, tracks, _ = self.entered
        typical = self._typical_ranges()[views, None]
        ranges = np.linalg.norm(self.points[tracks][rays.track] - self.centres[views][rays.view], axis=1, keepdims=True)
        axes = _mean_directions(rays.view, rays.rays, rays.num_views)
        mirror = np.diag([1.0, 1.0, -1.0])
        middles = (self.centres[views] + typical * _rotate_back(self.rotations[views], axes)) @ mirror
        rotations = (np.eye(3) - 2 * axes[:, :, None] * axes[:, None, :]) @ self.rotations[views] @ mirror
        centres = middles - typical * _rotate_back(rotations, axes)
        swapped = typical[rays.view] * (typical[rays.view] / (ranges + 1e-12)).clip(max=MAX_SWAPPED_RANGE)
        on_rays = centres[rays.view] + swapped * _rotate_back(rotations[rays.view], rays.rays)
        self.points[tracks] = np.add.reduceat(on_rays, rays.track_start[:-1]) / np.diff(rays.track_start)[:, None]
        self.rotations[views] = rotations
        self.centres[views] = centres
        for memory in (self.view_steps, self.point_steps, self.view_features, self.point_features):
            memory[:] = 0
        self.reversal_logit = 0.0
        self.last_reversal = self.passes

    def _enter(self) -> None:
        """A new view copies its parent's camera. A new point lies on its oldest view's ray, at that view's range."""
        rays, schedule = self.rays, self.schedule
        ranges = self._typical_ranges()
        new_views = np.flatnonzero(schedule.view_entry == self.passes)
        for values in (self.rotations, self.centres, ranges):
            values[new_views] = values[schedule.parent[new_views]]
        new = np.flatnonzero(schedule.track_entry[rays.track] == self.passes)
        new = new[np.lexsort((schedule.view_entry[rays.view[new]], rays.track[new]))]
        oldest = new[np.diff(rays.track[new], prepend=-1) != 0]
        view = rays.view[oldest]
        directions = _rotate_back(self.rotations[view], rays.rays[oldest])
        self.points[rays.track[oldest]] = self.centres[view] + ranges[view, None] * directions
        self.entered = _entered(rays, schedule, self.passes)


def _rotate_back(rotations: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("kba,kb->ka", rotations, vectors)


def _mean_directions(group: np.ndarray, rays: np.ndarray, num_groups: int) -> np.ndarray:
    """Unit vectors; the z axis for a group without rays."""
    sums = np.tile([0.0, 0.0, 1e-9], (num_groups, 1))
    np.add.at(sums, group, rays)
    return sums / np.linalg.norm(sums, axis=1, keepdims=True)


def _entered(rays: Rays, schedule: Schedule, passes: int) -> Entered:
    has_view = schedule.view_entry <= passes
    has_track = schedule.track_entry <= passes
    obs = np.flatnonzero(has_view[rays.view] & has_track[rays.track])
    views = np.flatnonzero(has_view)
    return Entered(rays.compact(obs, views), views, np.flatnonzero(has_track), obs)


def _record(history: np.ndarray, rows: np.ndarray, steps: np.ndarray) -> None:
    history[rows, 0] = steps
    history[rows, 1] += AVERAGE_RATE * (steps - history[rows, 1])
