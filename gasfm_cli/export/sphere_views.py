"""The pinhole views that replace a panorama, since trainers read no spherical cameras."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pycolmap

from gasfm_cli.export.pinhole import Pinhole, largest_fitting
from gasfm_cli.frontend.images.panorama import CUBE_FACES_DEG, Panorama, view_from_sphere, view_rays

MAX_RING_STEP_DEG = 75.0  # between the views of a partial panorama, so that they still meet when cropped
NUM_SIDE_FACES = 4
_GRID = np.stack(np.meshgrid(*[np.linspace(-1, 1, 33)] * 2), axis=-1)  # over a view, for the test of its coverage


@dataclass(frozen=True, eq=False, kw_only=True)
class SphereView(Pinhole):
    panorama: Panorama

    def source_map(self) -> np.ndarray:
        """For each pixel, since the map jumps at the seam and turns sharply at the poles."""
        return self.panorama.source_map(view_rays(self.upright_from_original, self.focal_px[0], self.size))


def _is_covered(panorama: Panorama, rotation: np.ndarray, half_sides: np.ndarray) -> bool:
    rays = np.dstack([_GRID * half_sides, np.ones(_GRID.shape[:2])]) @ rotation
    return bool(panorama.covers(rays).all())


def _view(panorama: Panorama, label: str, rotation: np.ndarray, half_sides: np.ndarray) -> SphereView:
    full_width, full_height = panorama.full_size
    lens = pycolmap.Camera(model="EQUIRECTANGULAR", width=full_width, height=full_height, params=panorama.full_size)
    focal_px = math.ceil(panorama.focal_px)  # so that the faces of a cube meet exactly
    width, height = np.floor(2 * half_sides * focal_px).astype(int).tolist()
    return SphereView(
        lens, rotation, np.full(2, float(focal_px)), (width, height), is_capped=False, label=label, panorama=panorama
    )


def _largest_view(panorama: Panorama, label: str, rotation: np.ndarray) -> SphereView:
    """Of up to 90° each way, without a blank pixel."""
    half_width = largest_fitting(lambda half: _is_covered(panorama, rotation, np.array([half, 0])), 1.0)
    half_height = largest_fitting(lambda half: _is_covered(panorama, rotation, np.array([0, half])), 1.0)
    reach = np.array([half_width, half_height])
    share = largest_fitting(lambda share: _is_covered(panorama, rotation, share * reach), 1.0)
    return _view(panorama, label, rotation, share * reach)


def sphere_views(panorama: Panorama) -> list[Pinhole]:
    """The faces of a cube that the panorama covers or, if it lacks a side face, a row of views along its middle."""
    rotations = {label: view_from_sphere(*direction) for label, direction in CUBE_FACES_DEG.items()}
    covered = [label for label, rotation in rotations.items() if _is_covered(panorama, rotation, np.ones(2))]
    if len(covered) >= NUM_SIDE_FACES and panorama.is_closed:
        return [_view(panorama, label, rotations[label], np.ones(2)) for label in covered]
    deg_per_px = np.divide((360, 180), panorama.full_size)
    left_deg, top_deg = deg_per_px * panorama.corner - (180, 90)
    across_deg, down_deg = deg_per_px * panorama.size
    count = math.ceil(across_deg / MAX_RING_STEP_DEG)
    row = [view_from_sphere(left_deg + across_deg * (i + 0.5) / count, top_deg + down_deg / 2) for i in range(count)]
    return [_largest_view(panorama, f"view{number}", rotation) for number, rotation in enumerate(row, start=1)]
