"""Small grey copies of the photos, read when a stage first asks for them."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

import numpy as np

from gasfm_cli.scene import Tracks
from gasfm_cli.sfm.context import Thumbnails

SIDE_PX = 400  # the longer one
NUM_KEPT = 500

FindPhoto = Callable[[str], Path | None]  # an image's file, by its name


def thumbnails_of(find_photo: FindPhoto, tracks: Tracks) -> Thumbnails:
    """A photo that is missing, or has another shape than its camera, has none."""
    cameras = dict(zip(tracks.names, (tracks.cameras[i] for i in tracks.camera_idx.tolist()), strict=True))

    @lru_cache(NUM_KEPT)
    def thumbnail(name: str) -> np.ndarray | None:
        import cv2

        from gasfm_cli.frontend.images.pixels import UnusablePhotoError, decode

        path, camera = find_photo(name), cameras[name]
        reduction = max(max(camera.width, camera.height) / SIDE_PX, 1)
        try:
            pixels = decode(path, color=False, reduction=reduction) if path else None
        except UnusablePhotoError:
            return None
        if pixels is None or abs(np.log(pixels.size[0] * camera.height / (pixels.size[1] * camera.width))) > 0.01:
            return None
        size = max(round(camera.width / reduction), 1), max(round(camera.height / reduction), 1)
        return cv2.resize(pixels.values, size, interpolation=cv2.INTER_AREA)

    return thumbnail
