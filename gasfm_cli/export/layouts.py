"""The files that each trainer reads besides `images/`."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pycolmap

from gasfm_cli.io.colmap.model_writer import write_model

OPENGL_FROM_COLMAP = np.diag([1.0, -1, -1, 1])  # a camera's y points up, and its z backwards
NERFSTUDIO_POINTS = "sparse_pc.ply"


@dataclass(frozen=True)
class Layout:
    up: tuple[float, float, float]  # in the world
    places: tuple[str, ...]  # the files and folders that it writes
    write: Callable[[pycolmap.Reconstruction, Path], None]


def _write_points(model: pycolmap.Reconstruction, path: Path) -> None:
    """With normals of zero, which the original splatting code needs and COLMAP's PLY lacks."""
    points = list(model.points3D.values())
    vertices = np.zeros(len(points), [("position", "<f4", 3), ("normal", "<f4", 3), ("color", "u1", 3)])
    vertices["position"] = np.reshape([point.xyz for point in points], (-1, 3))
    vertices["color"] = np.reshape([point.color for point in points], (-1, 3))
    header = [
        "ply",
        "format binary_little_endian 1.0",
        f"element vertex {len(points)}",
        *(f"property float {name}" for name in ("x", "y", "z", "nx", "ny", "nz")),
        *(f"property uchar {name}" for name in ("red", "green", "blue")),
        "end_header\n",
    ]
    path.write_bytes("\n".join(header).encode() + vertices.tobytes())


def _write_splat(model: pycolmap.Reconstruction, folder: Path) -> None:
    write_model(model, folder / "sparse/0", text=False, ply=False)
    _write_points(model, folder / "sparse/0/points3D.ply")  # else a trainer caches its own, which goes stale


def _intrinsics(camera: pycolmap.Camera) -> dict[str, float]:
    return dict(zip(("fl_x", "fl_y", "cx", "cy"), camera.params.tolist(), strict=True), w=camera.width, h=camera.height)


def _write_nerfstudio(model: pycolmap.Reconstruction, folder: Path) -> None:
    is_shared = model.num_cameras() == 1
    images = sorted(model.images.values(), key=lambda image: image.name)
    frames = []
    for image in images:
        world_from_cam = np.vstack([image.cam_from_world().inverse().matrix(), [0, 0, 0, 1]])
        frames.append(
            {
                "file_path": f"images/{image.name}",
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
    _write_points(model, folder / NERFSTUDIO_POINTS)


LAYOUTS = {
    "splat": Layout((0, -1, 0), ("images", "sparse/0"), _write_splat),
    "nerfstudio": Layout((0, 0, 1), ("images", "transforms.json", NERFSTUDIO_POINTS), _write_nerfstudio),
}
