"""The upright pinhole camera, with its principal point at the centre, that replaces a camera with distortion."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np
import pycolmap

MAX_FIELD_DEG = 120.0  # horizontal and vertical; at this angle a pinhole stretches the image's edge fourfold
GRID_PX = 8  # lenses are smooth: between the nodes of this grid a straight line is right to 0.01 px
EDGE_SAMPLES = 65
SLACK_PX = 1e-3  # so that rounding does not cost a centred pinhole its outermost pixels
QUARTER_TURN = np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 1]])  # of a ray, as its image turns counter-clockwise


@dataclass(frozen=True, eq=False)
class Pinhole:
    lens: pycolmap.Camera  # the original, at the size of the photo
    upright_from_original: np.ndarray  # (3, 3)
    focal_px: np.ndarray  # (2,)
    size: tuple[int, int]
    is_capped: bool  # the lens sees more than MAX_FIELD_DEG
    label: str = ""  # tells apart the views of one photo, in their names

    @property
    def centre(self) -> np.ndarray:
        return np.array(self.size) / 2

    @property
    def field_deg(self) -> np.ndarray:  # (2,) horizontal and vertical
        return 2 * np.degrees(np.arctan(self.centre / self.focal_px))

    def camera(self, camera_id: int) -> pycolmap.Camera:
        width, height = self.size
        params = [*self.focal_px, *self.centre]
        return pycolmap.Camera(camera_id=camera_id, model="PINHOLE", width=width, height=height, params=params)

    def from_original(self, xy: np.ndarray) -> np.ndarray:
        """(num_points, 2) pixels of the lens as pixels of the pinhole, NaN where they lie outside it."""
        rays = self.lens.cam_ray_from_img(xy).reshape(-1, 3) @ self.upright_from_original.T
        with np.errstate(all="ignore"):
            offsets = rays[:, :2] / rays[:, 2:] * self.focal_px
        inside = (rays[:, 2] > 0) & (np.abs(offsets) < self.centre).all(axis=1)
        return np.where(inside[:, None], offsets + self.centre, np.nan)

    def source_map(self) -> np.ndarray:
        """(height, width, 2) for each pixel, where it lies in the photo, in OpenCV's coordinates."""
        width, height = self.size
        # Nodes at the centres of cells, with one more cell all round, are what resizing interpolates between.
        columns, rows = ((np.arange(-1, side // GRID_PX + 2) + 0.5) * GRID_PX - side / 2 for side in self.size)
        offsets = np.stack(np.meshgrid(columns, rows), axis=-1)
        nodes = _to_original(self.lens, self.upright_from_original, offsets.reshape(-1, 2) / self.focal_px) - 0.5
        grid = np.nan_to_num(nodes).reshape(offsets.shape).astype(np.float32)
        dense = cv2.resize(grid, None, fx=GRID_PX, fy=GRID_PX, interpolation=cv2.INTER_LINEAR)
        return np.ascontiguousarray(dense[GRID_PX : GRID_PX + height, GRID_PX : GRID_PX + width])


def _to_original(lens: pycolmap.Camera, upright_from_original: np.ndarray, plane_xy: np.ndarray) -> np.ndarray:
    """From (num_points, 2) on the upright image plane to the lens's pixels."""
    rays = np.column_stack([plane_xy, np.ones(len(plane_xy))]) @ upright_from_original
    return np.asarray(lens.img_from_cam(rays))


def largest_fitting(fits: Callable[[float], bool], limit: float) -> float:
    """The largest value between 0 and `limit` that fits, by bisection."""
    low, high = (limit, limit) if fits(limit) else (0.0, limit)
    while high - low > 1e-9:
        middle = (low + high) / 2
        low, high = (middle, high) if fits(middle) else (low, middle)
    return low


def pinhole_for(lens: pycolmap.Camera, turns: int) -> Pinhole:
    """The largest image of the same focal length that has no blank pixel, after `turns` quarter turns."""
    upright_from_original = np.linalg.matrix_power(QUARTER_TURN, turns)
    along = np.linspace(-1, 1, EDGE_SAMPLES)
    top = np.column_stack([along, np.ones_like(along)])
    outline = np.concatenate([top, -top, top[:, ::-1], -top[:, ::-1]])  # (num_samples, 2) of the unit square
    rings = np.linspace(0.1, 1, 10)[:, None, None] * outline
    photo_size = np.array([lens.width, lens.height])
    principal_point = np.array([lens.principal_point_x, lens.principal_point_y])

    def fits(half_sides: np.ndarray) -> bool:
        """Strong distortion can turn back towards the centre, which would show a part of the photo twice."""
        xy = _to_original(lens, upright_from_original, (rings * half_sides).reshape(-1, 2)).reshape(rings.shape)
        radii = np.linalg.norm(xy - principal_point, axis=-1)
        is_inside = (xy >= -SLACK_PX) & (xy <= photo_size + SLACK_PX)
        return bool(is_inside.all() and (np.diff(radii, axis=0) >= 0).all())

    limit = math.tan(math.radians(MAX_FIELD_DEG / 2))
    half_width = largest_fitting(lambda half: fits(np.array([half, 0])), limit)
    half_height = largest_fitting(lambda half: fits(np.array([0, half])), limit)
    reach = np.array([half_width, half_height])
    half_sides = reach * largest_fitting(lambda share: fits(share * reach), 1.0)
    focal_px = np.abs(upright_from_original[:2, :2]) @ [lens.focal_length_x, lens.focal_length_y]
    width, height = np.floor(2 * half_sides * focal_px).astype(int).tolist()
    return Pinhole(lens, upright_from_original, focal_px, (width, height), is_capped=bool(reach.max() == limit))
