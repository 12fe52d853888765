"""The files that each trainer reads besides `images/`."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pycolmap

from gasfm_cli.export.masks import MASKS, mask_name
from gasfm_cli.io.colmap.model_writer import write_model
from gasfm_cli.io.colmap.ply import write_ply

OPENGL_FROM_COLMAP = np.diag([1.0, -1, -1, 1])  # a camera's y points up, and its z backwards
NERFSTUDIO_POINTS = "sparse_pc.ply"


@dataclass(frozen=True)
class Layout:
    up: tuple[float, float, float]  # in the world
    places: tuple[str, ...]  # the files and folders that it writes
    write: Callable[[pycolmap.Reconstruction, Path], None]


def _write_splat(model: pycolmap.Reconstruction, folder: Path) -> None:
    write_model(model, folder / "sparse/0", text=False, ply=False)
    # Else the original splatting code caches its own, which goes stale. It needs normals.
    write_ply(model, folder / "sparse/0/points3D.ply", normals=True)


def _intrinsics(camera: pycolmap.Camera) -> dict[str, float]:
    return dict(zip(("fl_x", "fl_y", "cx", "cy"), camera.params.tolist(), strict=True), w=camera.width, h=camera.height)


def _write_nerfstudio(model: pycolmap.Reconstruction, folder: Path) -> None:
    is_shared = model.num_cameras() == 1
    images = sorted(model.images.values(), key=lambda image: image.name)
    frames = []
    for image in images:
        world_from_cam = np.vstack([image.cam_from_world().inverse().matrix(), [0, 0, 0, 1]])
        mask = f"{MASKS}/{mask_name(image.name)}"
        frames.append(
            {
                "file_path": f"images/{image.name}",
                **({"mask_path": mask} if (folder / mask).is_file() else {}),
                "transform_matrix": (world_from_cam @ OPENGL_FROM_COLMAP).tolist(),
                "colmap_im_id": image.image_id,
                **({} if is_shared else _intrinsics(image.camera)),
            }
        )
    transforms = {
        "camera_model": "OPENCV",  # with no distortion
        **(_intrinsics(images[0].camera) if is_shared else {}),
        "orientation_override": "none",  # it already stands upright
        "ply_file_path": NERFSTUDIO_POINTS,
        "frames": frames,
    }
    (folder / "transforms.json").write_text(json.dumps(transforms, indent=1), encoding="utf-8")
    write_ply(model, folder / NERFSTUDIO_POINTS, normals=True)


LAYOUTS = {
    "splat": Layout((0, -1, 0), ("images", "sparse/0"), _write_splat),
    "nerfstudio": Layout((0, 0, 1), ("images", "transforms.json", NERFSTUDIO_POINTS), _write_nerfstudio),
}
