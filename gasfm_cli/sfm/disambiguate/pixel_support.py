"""Let the photos decide between two models: warp patches of one view into another, and see whether the pixels agree.

Only views whose relative pose the two models dispute are compared, whether they were matched or not. Under the wrong
model, the repeated thing agrees with its copy, and whatever else the two views should both see does not.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gasfm_cli.geometry import rotations as so3
from gasfm_cli.sfm.context import Thumbnails
from gasfm_cli.sfm.disambiguate.pair_support import MAX_TURN_DEG
from gasfm_cli.sfm.model import Model

MAX_VIEW_PAIRS = 40_000  # that are tested for a dispute
DISPUTED_DEG = 5.0  # between two models' relative rotations
DISPUTED_SHIFT = 0.15  # between their baselines, as a share of the distance to the scene
MAX_COMPARED_PAIRS = 300
MAX_ZOOM = 2.0
GRID = 24  # cells across an image, each of which gives one patch at most
OCCLUDERS = 4  # of a view's own points around a pixel; the nearest hides what lies behind it
HIDDEN_BEYOND = 1.05  # times its distance
PATCH_RADIUS = 6  # in pixels of a thumbnail
MIN_CONTRAST = 3.0  # the standard deviation of a patch's grey values, for it to show anything
MIN_CORRELATION = 0.3  # of patches that agree
MIN_PATCHES = 50  # under each model, for the pixels to decide
DECISIVE_RATIO = 2.0  # between the two models' shares of patches that disagree
DECISIVE_GAP = 0.03


@dataclass(frozen=True)
class Agreement:
    num_patches: int
    disagreeing_share: float

    def beats(self, other: Agreement) -> bool:
        is_enough = min(self.num_patches, other.num_patches) >= MIN_PATCHES
        return is_enough and other.disagreeing_share > DECISIVE_RATIO * self.disagreeing_share + DECISIVE_GAP


def _relative_poses(model: Model, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's rotation, and its baseline in the first view's frame over that view's distance to the scene."""
    rotations, centres = model.poses.rotations, model.poses.centres
    distance = np.ones(len(centres))
    for view in np.unique(pairs).tolist():
        distance[view] = np.median(np.linalg.norm(model.points_of(view)[1] - centres[view], axis=1))
    a, b = pairs.T
    baselines = np.einsum("pij,pj->pi", rotations[a], centres[b] - centres[a])
    return rotations[b] @ rotations[a].swapaxes(1, 2), baselines / distance[a, None]


def disputed_pairs(first: Model, second: Model) -> np.ndarray:
    """(num_pairs, 2) ordered pairs of views whose relative pose differs between the models, in random order."""
    views = np.flatnonzero(first.poses.registered & second.poses.registered)
    drawn = np.random.default_rng(0).choice(len(views) ** 2, min(len(views) ** 2, MAX_VIEW_PAIRS), replace=False)
    pairs = views[np.column_stack(np.divmod(drawn, max(len(views), 1)))]
    (turns, baselines), (other_turns, other_baselines) = _relative_poses(first, pairs), _relative_poses(second, pairs)
    is_turned = so3.angle(turns @ other_turns.swapaxes(1, 2)) > np.radians(DISPUTED_DEG)
    return pairs[is_turned | (np.linalg.norm(baselines - other_baselines, axis=1) > DISPUTED_SHIFT)]


def _is_hidden(model: Model, view: int, xy: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Whether what lies at the pixels `xy` of a view, this far away, may be behind the view's own points."""
    from scipy.spatial import KDTree

    own_xy, own_points = model.points_of(view)
    around = KDTree(own_xy).query(xy, range(1, min(OCCLUDERS, len(own_xy)) + 1))[1]
    nearest = np.linalg.norm(own_points[around] - model.poses.centres[view], axis=2).min(axis=1)
    return distance > HIDDEN_BEYOND * nearest


def _seen_alike(model: Model, view: int, other: int) -> np.ndarray:
    """(n, 3) points of `view` that `other` should show much the same. One per cell, so that each area counts alike."""
    intrinsics, poses = model.intrinsics, model.poses
    xy, points = model.points_of(view)
    here, there = points - poses.centres[view], points - poses.centres[other]
    near, far = np.linalg.norm(here, axis=1), np.linalg.norm(there, axis=1)
    zoom = near * intrinsics.focal_px[other] / (far * intrinsics.focal_px[view])
    keep = (here * there).sum(axis=1) > np.cos(np.radians(MAX_TURN_DEG)) * near * far
    keep &= (zoom > 1 / MAX_ZOOM) & (zoom < MAX_ZOOM) & (there @ poses.rotations[other, 2] > 0)
    if not keep.any():
        return points[keep]
    size, other_size = intrinsics.size[intrinsics.of_view[[view, other]]]
    projected = np.nan_to_num(model.project(other, points[keep]), nan=-1.0)
    is_inside = ((projected > 0) & (projected < other_size)).all(axis=1)
    keep[keep] = is_inside
    if keep.any():
        keep[keep] = ~_is_hidden(model, other, projected[is_inside], far[keep])
    cells = (GRID * xy[keep] / size).astype(int) @ (1, GRID + 1)
    return points[keep][np.unique(cells, return_index=True)[1]]


def _patches(model: Model, view: int, image: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """(n, pixels) grey values less their mean; NaN for a patch that leaves the image.

    `corners` (n, 3, 3) has each patch's centre, and the middles of its right and its lower edge.
    """
    from scipy.ndimage import map_coordinates

    scale = image.shape[::-1] / model.intrinsics.size[model.intrinsics.of_view[view]]
    xy = model.project(view, corners.reshape(-1, 3)).reshape(-1, 3, 2) * scale - 0.5
    steps = np.indices((2 * PATCH_RADIUS + 1,) * 2).reshape(2, -1).T / PATCH_RADIUS - 1
    places = np.nan_to_num(xy[:, :1] + steps @ (xy[:, 1:] - xy[:, :1]), nan=-1.0)
    values = map_coordinates(image, (places[..., 1], places[..., 0]), output=float, order=1, cval=np.nan)
    return values - values.mean(axis=1, keepdims=True)


def _correlations(model: Model, view: int, other: int, points: np.ndarray, thumbnails: Thumbnails) -> np.ndarray:
    """Of the two views' patches around `points`. Each patch is taken to face `view`."""
    image, other_image = thumbnails(model.tracks.names[view]), thumbnails(model.tracks.names[other])
    if image is None or other_image is None:
        return np.zeros(0)
    intrinsics = model.intrinsics
    radius_px = PATCH_RADIUS * intrinsics.size[intrinsics.of_view[view], 0] / image.shape[1]
    radius = np.linalg.norm(points - model.poses.centres[view], axis=1) * radius_px / intrinsics.focal_px[view]
    corners = points[:, None] + radius[:, None, None] * np.vstack([np.zeros(3), model.poses.rotations[view, :2]])
    first = _patches(model, view, image, corners)
    second = _patches(model, other, other_image, corners)
    usable = (first.std(axis=1) > MIN_CONTRAST) & np.isfinite(second[:, 0])
    first, second = first[usable], second[usable]
    return (first * second).mean(axis=1) / (first.std(axis=1) * np.maximum(second.std(axis=1), 1.0))


def pixel_agreement(model: Model, pairs: np.ndarray, thumbnails: Thumbnails) -> Agreement:
    """Over the first of `pairs` (num_pairs, 2) that overlap under the model."""
    directions = model.poses.rotations[:, 2]
    pairs = pairs[(directions[pairs[:, 0]] * directions[pairs[:, 1]]).sum(axis=1) > 0]
    compared = [np.zeros(0)]
    for view, other in pairs[: 10 * MAX_COMPARED_PAIRS].tolist():
        points = _seen_alike(model, view, other)
        if len(points):
            compared.append(_correlations(model, view, other, points, thumbnails))
        if len(compared) > MAX_COMPARED_PAIRS:
            break
    correlations = np.concatenate(compared)
    return Agreement(len(correlations), np.count_nonzero(correlations < MIN_CORRELATION) / max(len(correlations), 1))
