"""Render photos of boxes in a mosaic that never repeats: python examples/render.py examples/photos

The tests and benchmarks render theirs with it too.
"""

import sys
import zlib  # noqa: F401  Before pycolmap, which must not be loaded ahead of it.
from functools import cache
from pathlib import Path

import cv2
import numba
import numpy as np
import pycolmap
from PIL import Image

from gasfm_cli.scene import Poses
from gasfm_cli.training.generator import look_along

SUPERSAMPLING = 2
SKY = (205.0, 222.0, 240.0)
SIDE_LIGHT = (0.82, 0.68, 1.0)  # on faces across x, y and z
STONE, ROOF, GRASS = (215, 195, 165), (205, 105, 80), (115, 160, 95)


def box(centre_xy: tuple[float, float], half_sides: tuple[float, float], z: tuple[float, float], color: tuple) -> list:
    """Its lowest corner, its highest, and its colour. z is up."""
    low, high = np.subtract(centre_xy, half_sides), np.add(centre_xy, half_sides)
    return [*low, z[0], *high, z[1], *color]


def castle() -> np.ndarray:
    """A keep, four walls and four towers on a lawn."""
    boxes = [
        box((0, 0), (1.9, 1.9), (-0.1, 0.001), GRASS),
        box((0, 0), (0.35, 0.35), (0, 1.2), STONE),
        box((0, 0), (0.42, 0.42), (1.2, 1.36), ROOF),
    ]
    for x, y in ((1, 1), (1, -1), (-1, -1), (-1, 1)):
        boxes.append(box((x, y), (0.2, 0.2), (0, 0.75), STONE))
        boxes.append(box((x, y), (0.25, 0.25), (0.75, 0.88), ROOF))
        boxes.append(box(((x + y) / 2, (y - x) / 2), (0.06, 1) if x == y else (1, 0.06), (0, 0.42), STONE))
    return np.array(boxes, float)


def orbit(num_views: int, degrees: float = 360) -> Poses:
    """Hand-held round the castle."""
    azimuth = np.radians(np.linspace(0, degrees, num_views, endpoint=False)) + 0.3
    centres = np.stack([4 * np.cos(azimuth), 4 * np.sin(azimuth), 2.2 + 0.4 * np.sin(3 * azimuth)], axis=1)
    aims = np.stack([0.2 * np.sin(5 * azimuth), 0.2 * np.cos(4 * azimuth), 0.3 + 0.1 * np.sin(7 * azimuth)], axis=1)
    return Poses(look_along(aims - centres, np.array([0, 0, 1.0]), 0.03 * np.sin(9 * azimuth)), centres)


@numba.njit
def _mosaic(x: float, y: float, z: float) -> float:
    """The brightness of a place: a random shade for its cell in each of three grids."""
    brightness = 0.3
    for cells in (4.3, 9.7, 21.1):
        key = int(np.floor(x * cells + 0.37)) * 73856093 ^ int(np.floor(y * cells + 0.21)) * 19349663
        key = (key ^ int(np.floor(z * cells + 0.13)) * 83492791) & 0x7FFFFFFF
        key = (key ^ key >> 15) * 1103515245 & 0x7FFFFFFF
        key = (key ^ key >> 13) * 1664525123 & 0x7FFFFFFF
        brightness += 0.3 * (key >> 15) / 65536
    return brightness


@numba.njit(nogil=True, error_model="numpy")
def _trace(origin: np.ndarray, rays: np.ndarray, boxes: np.ndarray, colors: np.ndarray) -> None:
    for i in range(len(rays)):
        depth, hit, face = np.inf, -1, 0
        inverse = (1 / rays[i, 0], 1 / rays[i, 1], 1 / rays[i, 2])
        for k in range(len(boxes)):
            entry, leave, entry_axis = 0.0, depth, 0
            for axis in range(3):
                a = (boxes[k, axis] - origin[axis]) * inverse[axis]
                b = (boxes[k, axis + 3] - origin[axis]) * inverse[axis]
                if min(a, b) > entry:
                    entry, entry_axis = min(a, b), axis
                leave = min(leave, max(a, b))
            if entry < leave:
                depth, hit, face = entry, k, entry_axis
        if hit < 0:
            for channel in range(3):
                colors[i, channel] = SKY[channel]
            continue
        x, y, z = origin[0] + depth * rays[i, 0], origin[1] + depth * rays[i, 1], origin[2] + depth * rays[i, 2]
        light = SIDE_LIGHT[face] * _mosaic(x, y, z)
        for channel in range(3):
            colors[i, channel] = min(light * boxes[hit, 6 + channel], 255.0)


@cache
def _rays(model: str, width: int, height: int, params: tuple[float, ...]) -> np.ndarray:
    camera = pycolmap.Camera(model=model, width=width, height=height, params=params)
    columns, rows = ((np.arange(SUPERSAMPLING * side) + 0.5) / SUPERSAMPLING for side in (width, height))
    return camera.cam_ray_from_img(np.stack(np.meshgrid(columns, rows), axis=-1).reshape(-1, 2))


def render(boxes: np.ndarray, camera: pycolmap.Camera, rotation: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """(height, width, 3) RGB."""
    rays = _rays(camera.model_name, camera.width, camera.height, tuple(camera.params)) @ rotation
    colors = np.empty((len(rays), 3), np.uint8)
    _trace(np.array(centre), rays, boxes, colors)
    fine = colors.reshape(SUPERSAMPLING * camera.height, -1, 3)
    return cv2.resize(fine, (camera.width, camera.height), interpolation=cv2.INTER_AREA)


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    camera = pycolmap.Camera(model="SIMPLE_RADIAL", width=640, height=480, params=[600, 320, 240, -0.06])
    poses = orbit(24)
    for i, (rotation, centre) in enumerate(zip(poses.rotations, poses.centres, strict=True)):
        Image.fromarray(render(castle(), camera, rotation, centre)).save(folder / f"{i:02d}.jpg", quality=80)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
