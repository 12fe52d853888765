"""Take a pair at its word: pose one view from the other's points, through their matches alone.

A view's own points have the right shape even in a folded model. So a true pair gives a pose, wherever the model has
put its views. Matches that slide along their epipolar lines, as in a row of windows, give none. Matches between two
copies of a thing give one, but from there the view should also see what surrounds the other copy.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pycolmap

from gasfm_cli.geometry.view_graph.track_building import end_to_end
from gasfm_cli.scene import Pairs, Poses
from gasfm_cli.sfm.disambiguate.pair_support import GATE, MISFITS, Keypoints, pair_support
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.register.checks import MIN_SUPPORT
from gasfm_cli.sfm.register.single_view import Effects, fit_view

MIN_AXIS_COSINE = 0.2  # of a ray, for a pinhole camera to stand in for its lens
MIN_TESTED = 2 * MIN_SUPPORT  # matches with a point, for the lack of a pose to mean anything


@dataclass(frozen=True, eq=False)
class Resections:
    """Per pair (num_pairs,), over both of its directions."""

    has_pose: np.ndarray
    is_unposable: np.ndarray  # enough of its matches have points, and yet they give no pose
    expected: np.ndarray  # as in PairSupport, from that pose
    missing: np.ndarray


def _resect(model: Model, view: int, xy: np.ndarray, points: np.ndarray, gate_px: float) -> np.ndarray:
    """(3, 4) cam_from_world, or NaN if no pose fits a fair share of the pixels (n, 2) of the points (n, 3)."""
    rays = model.intrinsics.unproject(np.full(len(xy), view), xy)
    is_ahead = rays[:, 2] > MIN_AXIS_COSINE
    focal_px = model.intrinsics.focal_px[view]
    pinhole = pycolmap.Camera(model="SIMPLE_PINHOLE", width=1, height=1, params=[focal_px, 0, 0])
    pinhole_xy = focal_px * rays[is_ahead, :2] / rays[is_ahead, 2:]
    fit = fit_view(pinhole_xy, points[is_ahead], pinhole, Effects(), gate_px, seed=0)
    if fit is None or np.mean(fit.errors_px < gate_px) < MISFITS:
        return np.full((3, 4), np.nan)
    return fit.cam_from_world.matrix()


def resect_pairs(model: Model, pairs: Pairs, which: np.ndarray, max_error_px: float) -> Resections:
    """Of the pairs in the mask `which`. The others get zeros."""
    has_pose = np.zeros(len(which), bool)
    num_tested, expected, missing = np.zeros((3, len(which)))
    if which.any():
        keypoints, chosen = Keypoints.of(model), pairs.select(which)
        for directed in (chosen, chosen.reversed()):
            matches = np.split(end_to_end(directed, keypoints.counts), np.cumsum(directed.strength)[:-1])
            matches = [own[keypoints.point[own[:, 0]] >= 0] for own in matches]
            matrices = []
            for view, own in zip(directed.views[:, 1].tolist(), matches, strict=True):
                points = model.structure.points[keypoints.point[own[:, 0]], :3]
                matrices.append(_resect(model, view, keypoints.xy[own[:, 1]], points, GATE * max_error_px))
            poses = Poses.from_matrices(np.array(matrices))
            support = pair_support(model, directed, max_error_px, second_poses=poses)
            has_pose[which] |= poses.registered
            num_tested[which] = np.maximum(num_tested[which], [len(own) for own in matches])
            expected[which] += support.expected
            missing[which] += support.missing
    return Resections(has_pose, ~has_pose & (num_tested >= MIN_TESTED), expected, missing)
