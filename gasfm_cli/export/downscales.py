"""Reduced copies of the exported images, in `images_2`, `images_4` and so on."""

from __future__ import annotations

from dataclasses import replace

from gasfm_cli.export.pinhole import Pinhole

IMAGES = "images"


def image_folders(downscales: int) -> dict[int, str]:
    """By the factor of their reduction, starting at 1."""
    return {2**level: f"{IMAGES}_{2**level}" if level else IMAGES for level in range(downscales + 1)}


def divisible(pinhole: Pinhole, downscales: int) -> Pinhole:
    """Cropped to sides that every factor divides, so that the intrinsics divided by a factor are exactly right."""
    factor = 2**downscales
    width, height = (side - side % factor or side for side in pinhole.size)
    return replace(pinhole, size=(width, height))
