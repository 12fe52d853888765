"""Panoramas and photos of a rendered room, with their true poses."""

from functools import cache

import cv2
import numpy as np
from PIL import Image
from scipy.spatial.transform import Rotation

from gasfm_cli.frontend.images.panorama import rays_from_pixels, view_rays

SIZE = (768, 384)
HALF_ROOM = np.array([3.0, 1.5, 2.5])
CENTRES = np.array([[np.cos(turn), 0.2 * np.sin(3 * turn), 0.8 * np.sin(turn)] for turn in np.linspace(0, 2.4, 6)])
ROTATIONS = Rotation.from_euler("yx", [[70 * i, 4 * (-1) ** i] for i in range(6)], degrees=True).as_matrix()


@cache
def _walls():
    rng = np.random.default_rng(0)
    layers = [cv2.resize(rng.normal(size=(n, 6 * n, 3)), (3072, 512), interpolation=cv2.INTER_CUBIC) for n in (12, 40)]
    return (128 + 45 * sum(layers)).clip(0, 255).astype(np.uint8)


def hits(centre, rays):
    """Where rays in the world meet the room's walls."""
    with np.errstate(divide="ignore"):
        reach = (np.copysign(HALF_ROOM, rays) - centre) / rays
    return centre + reach.min(axis=-1, keepdims=True) * rays


def render(i, rays):
    """What these rays of camera `i` see."""
    points = hits(CENTRES[i], rays @ ROTATIONS[i])
    axis = np.abs(points / HALF_ROOM).argmax(axis=-1)[..., None]
    wall = 2 * axis + (np.take_along_axis(points, axis, -1) > 0)
    along, across = (256 + 84 * np.take_along_axis(points, (axis + step) % 3, -1) for step in (1, 2))
    return cv2.remap(_walls(), np.dstack([along + 512 * wall, across]).astype(np.float32), None, cv2.INTER_LINEAR)


@cache
def panorama(i):
    return render(i, rays_from_pixels(np.dstack(np.meshgrid(*map(np.arange, SIZE))) + 0.5, SIZE))


def photo(i, size=(400, 300)):
    return render(i, view_rays(np.eye(3), 260, size))


def dual_fisheye(i, side=192):
    x, y = np.meshgrid(*[np.linspace(-1, 1, side)] * 2)
    radius = np.hypot(x, y)
    front = np.dstack([np.sin(1.7 * radius) * x / radius, np.sin(1.7 * radius) * y / radius, np.cos(1.7 * radius)])
    return np.hstack([render(i, rays) * (radius < 1)[..., None] for rays in (front, front * [-1, 1, -1])])


def gpano(left, top, width, height, full=SIZE):
    tags = {
        "ProjectionType": "equirectangular",
        "CroppedAreaLeftPixels": left,
        "CroppedAreaTopPixels": top,
        "CroppedAreaImageWidthPixels": width,
        "CroppedAreaImageHeightPixels": height,
        "FullPanoWidthPixels": full[0],
        "FullPanoHeightPixels": full[1],
    }
    return ("<rdf:Description " + " ".join(f'GPano:{name}="{value}"' for name, value in tags.items()) + "/>").encode()


def save_partial(i, path, left=500, top=70, width=600, height=230):
    """By default it crosses the seam."""
    path.parent.mkdir(parents=True, exist_ok=True)
    part = np.roll(panorama(i), -left, axis=1)[top : top + height, :width]
    Image.fromarray(part).save(path, quality=95, xmp=gpano(left, top, width, height))
