"""Tell from the photos that the subject moved, while the model follows what is around it.

The tracks cannot show this: two-view verification has dropped the matches on whatever moves otherwise than most of the
picture. So a view whose middle has few points is compared with its neighbour. A corner there has moved if it is found
again off its epipolar line, and at no depth on the line. Water and leaves are not found again, and count for nothing.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator

import numpy as np

from gasfm_cli.geometry.view_graph.covisibility import neighbours
from gasfm_cli.scene import Finding
from gasfm_cli.sfm.context import Thumbnails
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.validate.findings import MOVING_SUBJECT

log = logging.getLogger(__name__)

MIDDLE = 0.6  # of the image's width and height
SPARSE = 0.5  # of its fair share of the points, under which a middle is looked at
MAX_TESTED_VIEWS = 10
MAX_CORNERS = 80
PATCH_RADIUS = 7  # in pixels of a thumbnail
NUM_DEPTHS = 64
OFF_LINE_PX = 1.5  # in a thumbnail
FOUND = 0.85  # the correlation of a patch that is found again
CLEARLY_WORSE = 0.2  # a loss of correlation
MIN_MOVED_CORNERS = 12  # in a view; they must also outnumber those that stay
MIN_VIEWS = 3  # whose middle moves; a passer-by is in fewer


def _sparse_in_the_middle(model: Model) -> np.ndarray:
    """The posed views to test, the sparsest first."""
    rays, inliers = model.observations, model.structure.inliers
    size = model.intrinsics.size[model.intrinsics.of_view]
    in_middle = (np.abs(rays.xy / size[rays.view] - 0.5) < MIDDLE / 2).all(axis=1)
    share = rays.per_view(inliers & in_middle) / np.maximum(rays.per_view(inliers), 1)
    views = np.flatnonzero(model.poses.registered & ~model.is_fixed & (share < SPARSE * MIDDLE**2))
    return views[np.argsort(share[views], kind="stable")]


def _patches(image: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """Around the pixels `xy` (..., 2), with mean 0 and length 1; 0 for one that leaves the image or is blank."""
    import cv2

    steps = np.indices((2 * PATCH_RADIUS + 1,) * 2).reshape(2, -1).T - PATCH_RADIUS
    places = (np.nan_to_num(xy.reshape(-1, 1, 2), nan=-99).clip(-99, 2**14) + steps).astype(np.float32)
    values = cv2.remap(image.astype(np.float32), places[..., 0], places[..., 1], cv2.INTER_LINEAR, borderValue=np.nan)
    values = np.nan_to_num(values - values.mean(axis=1, keepdims=True))
    return (values / (np.linalg.norm(values, axis=1, keepdims=True) + 1)).reshape(*xy.shape[:-1], -1)


def _epipolar_lines(model: Model, view: int, other: int, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where pixels (n, 2) of `view` fall in `other`: at the scene's usual depth, and (n, NUM_DEPTHS, 2) at any."""
    nearness = 1 / np.linalg.norm(model.points_of(view)[1] - model.poses.centres[view], axis=1)
    tried = np.append(np.median(nearness), np.linspace(0, 3 * np.quantile(nearness, 0.9), NUM_DEPTHS + 1)[1:])
    directions = model.intrinsics.unproject(np.full(len(xy), view), xy) @ model.poses.rotations[view]
    points = model.poses.centres[view] + directions[:, None] / tried[:, None]
    projected = model.project(other, points.reshape(-1, 3)).reshape(len(xy), -1, 2)
    return projected[:, 0], projected[:, 1:]


def _epipolar_errors_px(model: Model, view: int, other: int, xy: np.ndarray, other_xy: np.ndarray) -> np.ndarray:
    """How far each pixel of `other` lies from the epipolar line of its partner in `view`."""
    poses, intrinsics = model.poses, model.intrinsics
    rays = intrinsics.unproject(np.full(len(xy), view), xy) @ poses.rotations[view]
    other_rays = intrinsics.unproject(np.full(len(xy), other), other_xy) @ poses.rotations[other]
    normals = np.cross(rays, poses.centres[other] - poses.centres[view])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
    return np.abs((normals * other_rays).sum(axis=1)) * intrinsics.focal_px[other]


def _count_corners(model: Model, view: int, other: int, thumbnails: Thumbnails) -> tuple[int, int]:
    """How many corners in the middle of `view` have moved in `other`, and how many have stayed."""
    import cv2

    image, other_image = thumbnails(model.tracks.names[view]), thumbnails(model.tracks.names[other])
    if image is None or other_image is None or image.shape != other_image.shape:
        return 0, 0
    top, left = (np.array(image.shape) * (1 - MIDDLE) / 2).astype(int)
    mask = np.zeros(image.shape, np.uint8)
    mask[top : image.shape[0] - top, left : image.shape[1] - left] = 1
    found = cv2.goodFeaturesToTrack(image, MAX_CORNERS, qualityLevel=0.05, minDistance=PATCH_RADIUS, mask=mask)
    if found is None:
        return 0, 0
    corners = found.reshape(-1, 2)
    scale, other_scale = image.shape[::-1] / model.intrinsics.size[model.intrinsics.of_view[[view, other]]]
    guess, lines = (xy * other_scale - 0.5 for xy in _epipolar_lines(model, view, other, (corners + 0.5) / scale))
    start = np.nan_to_num(guess).clip(-99, 2**14).astype(np.float32)
    tracked = cv2.calcOpticalFlowPyrLK(image, other_image, corners, start, flags=cv2.OPTFLOW_USE_INITIAL_FLOW)[0]

    patches = _patches(image, corners)
    as_tracked = np.einsum("np,np->n", patches, _patches(other_image, tracked))
    on_line = np.einsum("np,ndp->nd", patches, _patches(other_image, lines)).max(axis=1)
    errors_px = _epipolar_errors_px(model, view, other, (corners + 0.5) / scale, (tracked + 0.5) / other_scale)
    is_off_line = errors_px * other_scale[0] > OFF_LINE_PX
    moved = (as_tracked > FOUND) & is_off_line & (on_line < as_tracked - CLEARLY_WORSE)
    return int(moved.sum()), int((on_line > FOUND).sum())


def check_subject(model: Model, thumbnails: Thumbnails | None) -> Iterator[Finding]:
    if thumbnails is None:
        return
    views = _sparse_in_the_middle(model)
    if len(views) < MIN_VIEWS:
        return
    partners = neighbours(model.observations.select(model.structure.inliers), 1).views[:, 0]
    moving = []
    for view in views[:MAX_TESTED_VIEWS]:
        moved, stayed = _count_corners(model, view, partners[view], thumbnails) if partners[view] >= 0 else (0, 0)
        if moved >= max(MIN_MOVED_CORNERS, stayed):
            log.info(
                "In the middle of %s, %d corners have moved and %d have not.", model.tracks.names[view], moved, stayed
            )
            moving.append(view)
    if len(moving) >= MIN_VIEWS:
        moving.sort()
        yield MOVING_SUBJECT(model.tracks.image_ids[moving], names=[model.tracks.names[view] for view in moving])
