"""The masks that go with the exported images, in `masks/`, `masks_2/` and so on."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from gasfm_cli.errors import InputError
from gasfm_cli.export.downscales import IMAGES, image_folders
from gasfm_cli.frontend.images.masks import find_masks
from gasfm_cli.io.output.destination import REPORT

MASKS = "masks"
WHITE = 255
_FRAME = re.compile(r"(.*/)?\d{6,}\.jpg")  # as gasfm names it


def mask_folders(downscales: int) -> dict[int, str]:
    """By the factor of their reduction, starting at 1."""
    return {factor: name.replace(IMAGES, MASKS) for factor, name in image_folders(downscales).items()}


def mask_name(image_name: str) -> str:
    """Both COLMAP and nerfstudio find it under this name. No two exported images share a stem."""
    return f"{os.path.splitext(image_name)[0]}.png"


def masks_for(images: Path, names: Collection[str], given: Path | None) -> dict[str, Path]:
    """By the rules of `reconstruct`. Only a result's own folder of images holds frames of a video."""
    if given and not os.path.isdir(given):
        raise InputError(f"{given}: is not a folder. Give --masks the folder of the masks.")
    is_result = images.resolve().name == IMAGES and (images.resolve().parent / REPORT).is_file()
    frames = [name for name in names if is_result and _FRAME.fullmatch(name)]
    return find_masks(images, names, given, frames)


def write_mask(kept: np.ndarray | None, source_map: np.ndarray, border: int, targets: Mapping[int, Path]) -> None:
    """`kept` is True where the photo counts, and has its size. None gives a white mask: trainers need all or none."""
    if kept is None:
        undistorted: np.ndarray = np.full(source_map.shape[:2], WHITE, np.uint8)
    else:
        undistorted = cv2.remap(kept * np.uint8(WHITE), source_map, None, cv2.INTER_LINEAR, borderMode=border)  # type: ignore[call-overload]
    for factor, target in targets.items():
        reduced = np.asarray(Image.fromarray(undistorted).reduce(factor))
        Image.fromarray((reduced > WHITE // 2) * np.uint8(WHITE)).save(target)
