"""Check each matched pair of a database against a model.

A pair fits if its matches land where the model's points project. But false matches between two copies of an object
fit a folded model well. What a fold cannot fake is the rest of the two images: it predicts that they show the same
things from nearly the same place, and whole regions of them have no match (Zach et al. 2008; Heinly et al. 2014).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gasfm_cli.geometry.camera.projection import pixel_residual
from gasfm_cli.geometry.small_matrices import dot, minus, row
from gasfm_cli.geometry.view_graph.track_building import end_to_end
from gasfm_cli.optim.bundle.kernels import Views
from gasfm_cli.optim.bundle.solver import Estimate
from gasfm_cli.optim.residuals import project
from gasfm_cli.runtime.compiled import inlined, kernel, on_all_cores
from gasfm_cli.scene import Pairs, Poses
from gasfm_cli.sfm.model import Model

SAMPLED_MATCHES, SAMPLED_POINTS = 40, 400  # per pair, and per view
GATE = 2.5  # times the inlier threshold; a point need not have been fitted to the match
GRID = 6  # cells across an image
MIN_CELL_POINTS = 5  # expected in a cell, for the lack of any match there to count
MAX_TURN_DEG, MAX_ZOOM = 20.0, 1.5  # of the view of a point, within which a matcher should find it again
FITS, MISFITS = 0.5, 0.25  # shares of a pair's matches
FAR_MISS = 0.15  # of the image's longer side
UNTRACKED, OUTLIER = -1, -2


@dataclass(frozen=True, eq=False)
class PairSupport:
    """Per pair (num_pairs,)."""

    fit: np.ndarray  # the share of its matches that the model explains; NaN where too few can be tested
    expected: np.ndarray  # points of one view that the other should have matched
    missing: np.ndarray  # those of them in regions with no match at all
    far: np.ndarray  # the share of its matches that miss by so much that no drift explains it


@inlined
def _misses_by(cameras: Views, i: int, points: np.ndarray, j: int, x: float, y: float) -> tuple[float, float]:
    local = project(cameras.cam_from_world, i, (points[j, 0], points[j, 1], points[j, 2], 1.0))
    seen = pixel_residual(cameras.kind[i], cameras.table, i, local, (x, y))
    return seen.residual if seen.visible else (np.inf, np.inf)


@inlined
def _cell(x: float, y: float, sizes: np.ndarray, i: int) -> int:
    inside = 0 <= x < sizes[i, 0] and 0 <= y < sizes[i, 1]
    return int(GRID * y / sizes[i, 1]) * GRID + int(GRID * x / sizes[i, 0]) if inside else -1


@kernel
def _check_pairs(
    pairs: tuple[np.ndarray, np.ndarray, np.ndarray],
    keypoints: tuple[np.ndarray, np.ndarray],
    seen: tuple[np.ndarray, np.ndarray],
    cameras: Views,
    model: tuple[np.ndarray, np.ndarray, np.ndarray],
    gate_px: float,
    out: np.ndarray,
    low: int,
    high: int,
) -> None:
    """Fills the rows `low:high` of `out`: matches tested and fitting, points expected and missing, far misses."""
    (views, first_match, matches), (xy, point_of), (first_seen, seen_keypoints) = pairs, keypoints, seen
    centres, points, sizes = model
    min_cosine, table = math.cos(math.radians(MAX_TURN_DEG)), cameras.table
    expected, matched = np.zeros(GRID * GRID), np.zeros(GRID * GRID, np.bool_)
    for pair in range(low, high):
        begin, end = first_match[pair], first_match[pair + 1]
        if math.isnan(centres[views[pair, 0], 0] + centres[views[pair, 1], 0]):
            continue
        for side in range(2):
            a, b = views[pair, side], views[pair, 1 - side]
            for match in range(begin, end, (end - begin) // SAMPLED_MATCHES + 1):
                j, other = point_of[matches[match, side]], matches[match, 1 - side]
                out[pair, 0] += j >= 0 or (j == OUTLIER and point_of[other] == OUTLIER)
                if j >= 0:
                    dx, dy = _misses_by(cameras, b, points, j, xy[other, 0], xy[other, 1])
                    out[pair, 1] += dx * dx + dy * dy < gate_px * gate_px
                    out[pair, 4] += dx * dx + dy * dy > (FAR_MISS * max(sizes[b, 0], sizes[b, 1])) ** 2
            expected[:], matched[:] = 0.0, False
            for match in range(begin, end):
                cell = _cell(xy[matches[match, 1 - side], 0], xy[matches[match, 1 - side], 1], sizes, b)
                matched[cell] |= cell >= 0
            stride = (first_seen[a + 1] - first_seen[a]) // SAMPLED_POINTS + 1
            for k in range(first_seen[a], first_seen[a + 1], stride):
                j = point_of[seen_keypoints[k]]
                from_a, from_b = minus(row(points, j), row(centres, a)), minus(row(points, j), row(centres, b))
                near, far = math.sqrt(dot(from_a, from_a)), math.sqrt(dot(from_b, from_b))
                zoom = near * table[b, 0] / (far * table[a, 0])
                if dot(from_a, from_b) > min_cosine * near * far and 1 / MAX_ZOOM < zoom < MAX_ZOOM:
                    x, y = _misses_by(cameras, b, points, j, 0.0, 0.0)
                    cell = _cell(x, y, sizes, b)
                    expected[cell] += stride * (cell >= 0)
            for cell in range(GRID * GRID):
                if expected[cell] >= max(MIN_CELL_POINTS, 2 * stride):
                    out[pair, 2] += expected[cell]
                    out[pair, 3] += expected[cell] * (not matched[cell])


@dataclass(frozen=True, eq=False)
class Keypoints:
    """Those of all views of a model, end to end."""

    counts: np.ndarray  # (num_views,)
    xy: np.ndarray  # (num_keypoints, 2)
    point: np.ndarray  # (num_keypoints,) the index of its point, UNTRACKED or OUTLIER
    of_obs: np.ndarray  # (num_obs,) the index of each observation's keypoint

    @classmethod
    def of(cls, model: Model) -> Keypoints:
        rays, structure = model.observations, model.structure
        keypoints, keypoint_idx = model.tracks.all_keypoints()
        counts = np.array([len(own) for own in keypoints])
        of_obs = (np.cumsum(counts) - counts)[rays.view] + keypoint_idx
        point = np.full(counts.sum(), UNTRACKED)
        point[of_obs] = np.select([structure.inliers, ~np.isnan(structure.errors_px)], [rays.track, OUTLIER], UNTRACKED)
        xy = np.concatenate(keypoints)
        xy[of_obs] = rays.xy  # straightened, for a model that the solver does not hold
        return cls(counts, xy, point, of_obs)


def pair_support(model: Model, pairs: Pairs, max_error_px: float, second_poses: Poses | None = None) -> PairSupport:
    """Of `pairs`, which may be more than the model's tracks were joined from.

    `second_poses` puts each pair's second view elsewhere, without its points. Then only `expected` and `missing` hold.
    """
    rays, structure, keypoints = model.observations, model.structure, Keypoints.of(model)
    views, intrinsics = pairs.views.copy(), model.intrinsics
    cam_from_world, centres = model.poses.cam_from_world, model.poses.centres
    num_seen = rays.per_view(structure.inliers)
    if second_poses is not None:  # as further views
        intrinsics = intrinsics.of_views(np.append(np.arange(rays.num_views), views[:, 1]))
        cam_from_world = np.concatenate([cam_from_world, second_poses.cam_from_world])
        centres = np.concatenate([centres, second_poses.centres])
        num_seen = np.pad(num_seen, (0, len(views)))
        views[:, 1] = rays.num_views + np.arange(len(views))
    by_view = rays.by_view[1][structure.inliers[rays.by_view[1]]]
    arguments = (
        (views, np.append(0, np.cumsum(pairs.strength)), end_to_end(pairs, keypoints.counts)),
        (keypoints.xy, keypoints.point),
        (np.append(0, np.cumsum(num_seen)), keypoints.of_obs[by_view]),
        Estimate(cam_from_world, structure.points, intrinsics).views,
        (np.ascontiguousarray(centres), structure.points, intrinsics.size[intrinsics.of_view]),
        GATE * float(max_error_px),
    )
    out, cuts = np.zeros((len(pairs.views), 5)), np.linspace(0, len(pairs.views), 9).astype(int).tolist()
    on_all_cores(lambda k: _check_pairs(*arguments, out, cuts[k], cuts[k + 1]), range(8))
    tested, fitting, expected, missing, far = out.T
    return PairSupport(
        np.where(tested >= 6, fitting / np.maximum(tested, 1), np.nan), expected, missing, far / np.maximum(tested, 1)
    )
