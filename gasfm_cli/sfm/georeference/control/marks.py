"""Triangulate control points from their marks, and find the marks that are wrong."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import scipy

from gasfm_cli.geometry.camera.intrinsics import Observations
from gasfm_cli.optim.bundle.control import intersect
from gasfm_cli.optim.bundle.solver import Estimate
from gasfm_cli.scene.survey import Control
from gasfm_cli.sfm.model import Model

MAX_PAIRED_MARKS = 10  # of one point, whose pairs are tried
WRONG_MEDIANS = 6.0  # times the median error of a mark
MAX_GATE = 0.01  # of the image's longer side
MIN_PARALLAX = np.radians(0.5)
SHIFT_NEIGHBOURS = 5
RESIZE_FACTORS = np.geomspace(1.05, 10, 200)
RESIZE_GAIN = 5.0  # how much better the marks must fit with such a factor
MARK_NOISE_PX, ON_SCENE = 0.5, 0.02  # below which neither an error nor a distance over the depth tells anything


@dataclass(frozen=True, eq=False)
class Marks:
    """Those in views with a pose."""

    rays: Observations  # a track for each point of the control
    index: np.ndarray  # (num_obs,) among the control's marks
    errors_px: np.ndarray  # (num_obs,) from the point that most marks agree on; NaN for a point's only mark
    is_wrong: np.ndarray  # (num_obs,) bool
    is_used: np.ndarray  # (num_obs,) bool: it is right, and its point can be triangulated

    @property
    def is_located(self) -> np.ndarray:  # (num_points,) bool
        return np.bincount(self.rays.track[self.is_used], minlength=self.rays.num_tracks) > 0

    def of_points(self, chosen: np.ndarray) -> Observations:
        """The used marks of the located points in the mask `chosen`, which are numbered from 0."""
        return self.rays.subset(np.flatnonzero(self.is_used & chosen[self.rays.track]))


def _shutter_shift(model: Model, view: int, xy: np.ndarray) -> np.ndarray:
    """That of the nearest keypoints."""
    obs = model.observations.obs_of(view)
    obs = obs[model.structure.inliers[obs]]
    if model.shutter_shifts is None or not len(obs):
        return np.zeros(2)
    nearest = np.argsort(np.linalg.norm(model.tracks.xy[obs] - xy, axis=1))[:SHIFT_NEIGHBOURS]
    return np.median(model.shutter_shifts[obs[nearest]], axis=0)


def _observations(model: Model, control: Control, factor: float = 1.0) -> tuple[Observations, np.ndarray]:
    view_of = {model.tracks.names[idx]: idx for idx in np.flatnonzero(model.poses.registered).tolist()}
    view = np.array([view_of.get(name, -1) for name in control.mark_image], np.int64)
    index = np.flatnonzero(view >= 0)
    xy = factor * control.mark_xy[index]
    if model.shutter_shifts is not None:
        for k, own in enumerate(view[index].tolist()):
            xy[k] -= _shutter_shift(model, own, xy[k])
    tracks = replace(
        model.tracks, view=view[index], track=control.mark_point[index], xy=xy, num_tracks=len(control.labels)
    )
    return model.calibration.measure(tracks, model.intrinsics), index


def _errors_px(model: Model, rays: Observations, fitted: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Of one point's marks `measured`, from where its marks `fitted` meet."""
    point = intersect(rays.subset(fitted), model.poses.cam_from_world)
    estimate = Estimate(model.poses.cam_from_world, point, model.intrinsics)
    return np.hypot(*estimate.residuals(rays.subset(measured)).T)


def _consensus_errors_px(model: Model, rays: Observations, gate_px: float) -> np.ndarray:
    """Each pair of a point's marks proposes a place. The marks that agree with the best proposal then fix it."""
    errors_px = np.full(rays.num_obs, np.nan)
    for point in np.flatnonzero(np.bincount(rays.track) >= 2).tolist():
        own = np.flatnonzero(rays.track == point)
        paired = own[:: -(-len(own) // MAX_PAIRED_MARKS)]
        proposals = [_errors_px(model, rays, np.array(pair), own) for pair in combinations(paired, 2)]
        best = min(proposals, key=lambda errors: np.square(errors.clip(max=gate_px)).sum())
        agree = best <= 2 * gate_px
        errors_px[own] = _errors_px(model, rays, own[agree], own) if agree.sum() >= 2 else best
    return errors_px


def _has_parallax(model: Model, rays: Observations, is_right: np.ndarray) -> np.ndarray:
    """(num_points,) whether a point's right marks look at it from places far enough apart."""
    directions = np.einsum("nab,na->nb", model.poses.rotations[rays.view], rays.rays)[is_right]
    sums = np.zeros((rays.num_tracks, 3))
    np.add.at(sums, rays.track[is_right], directions)
    counts = np.bincount(rays.track[is_right], minlength=rays.num_tracks)
    return np.linalg.norm(sums, axis=1) < counts * np.cos(MIN_PARALLAX / 2)


def locate_marks(model: Model, control: Control, max_error_px: float) -> Marks:
    """People mark less exactly than a detector, so the gate follows the marks' own errors."""
    rays, index = _observations(model, control)
    least_px = 2 * max_error_px
    most_px = max(least_px, MAX_GATE * float(model.intrinsics.size.max()))
    errors_px = _consensus_errors_px(model, rays, most_px)
    gate_px = least_px
    if np.isfinite(errors_px).any():
        gate_px = float(np.clip(WRONG_MEDIANS * np.nanmedian(errors_px), least_px, most_px))
        errors_px = _consensus_errors_px(model, rays, gate_px)
    is_right = errors_px <= gate_px
    is_alone = (np.bincount(rays.track[is_right], minlength=rays.num_tracks) < 2)[rays.track]
    is_wrong = np.isfinite(errors_px) & (~is_right | is_alone)
    is_used = is_right & ~is_alone & _has_parallax(model, rays, is_right)[rays.track]
    return Marks(rays, index, errors_px, is_wrong, is_used)


def resize_factor(model: Model, control: Control, marks: Marks) -> float | None:
    """The factor that makes the marks right, if they were made on smaller copies of the images.

    Cameras that all look one way see such marks agree, but at a wrong depth. So the points must also lie on the scene.
    """
    shared = np.flatnonzero(np.isfinite(marks.errors_px))
    if not len(shared):
        return None
    sizes = model.intrinsics.size[model.intrinsics.of_view[marks.rays.view]]
    factors = RESIZE_FACTORS[RESIZE_FACTORS * (control.mark_xy[marks.index] / sizes).max() < 1.02]
    if not len(factors):
        return None
    unshifted = replace(model, shutter_shifts=None)
    estimate = model.estimate
    scene = scipy.spatial.KDTree(estimate.points[np.isfinite(estimate.points).all(axis=1), :3])

    def misfit(factor: float) -> float:
        rays = _observations(unshifted, control, factor)[0].subset(shared)
        points = intersect(rays, estimate.cameras)
        errors_px = np.hypot(*replace(estimate, points=points).residuals(rays).T)
        depths = np.linalg.norm(points[rays.track, :3] - model.poses.centres[rays.view], axis=1)
        off_scene = scene.query(points[:, :3])[0][rays.track] / (depths + 1e-300)
        return float((np.median(errors_px) + MARK_NOISE_PX) * (np.median(off_scene) + ON_SCENE))

    factor = float(min(factors, key=misfit))
    return factor if RESIZE_GAIN * misfit(factor) < misfit(1.0) else None
