"""Write generated scenes as folders that `train`, `evaluate` and `reconstruct` read."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.geometry.unprojection import to_colmap
from gasfm_cli.io.arrays.npz import write_npz
from gasfm_cli.io.base.atomic import cannot_write
from gasfm_cli.io.base.limits import check_size
from gasfm_cli.io.colmap.model_writer import write_model
from gasfm_cli.scene import Poses, Tracks
from gasfm_cli.sfm.colmap.reconstruction import build_model
from gasfm_cli.training.flaws import make_raw
from gasfm_cli.training.generator import GeneratedScene, SceneOptions, generate_scene


def write_scene(scene: GeneratedScene, folder: Path, colmap: bool = False, raw: Tracks | None = None) -> None:
    """`tracks.npz`, or `sparse/` with blanked poses and points; and the true poses and cameras in `reference/`."""
    tracks = scene.tracks
    nothing = np.zeros(tracks.num_obs, bool)
    origins = np.tile([0.0, 0.0, 0.0, 1.0], (tracks.num_tracks, 1))
    bare = replace(tracks.select(nothing), keypoints=None)
    write_model(build_model(bare, scene.poses, origins, nothing[:0]), folder / "reference", text=True, ply=False)
    if colmap:
        blank = Poses.from_matrices(np.tile(np.eye(3, 4), (tracks.num_views, 1, 1)))
        write_model(build_model(tracks, blank, origins, ~nothing), folder / "sparse", text=False, ply=False)
    else:
        k = np.array([to_colmap(camera).calibration_matrix() for camera in tracks.cameras])[tracks.camera_idx]
        write_npz(folder / "tracks.npz", raw or tracks, k @ scene.poses.cam_from_world)


def generate_folder(
    out: Path,
    count: int,
    seed: int,
    options: SceneOptions,
    colmap: bool,
    on_scene: Callable[[int], None],
    raw: bool = False,
) -> None:
    """Each scene's folder is written completely or not at all, and an existing one is never replaced."""
    check_size(out, options.num_views or 0, (options.num_views or 1) * options.obs_per_view)
    folders = [out / f"generated-{seed}-{number:04d}" for number in range(count)]
    if taken := [folder for folder in folders if os.path.lexists(folder)]:
        raise InputError(f"{taken[0]}: already exists. Choose another --out or --seed.")
    for number, folder in enumerate(folders):
        rng = np.random.default_rng([seed, number, 3])
        try:
            scene = generate_scene(rng, replace(options, outlier_rate=0.0) if raw else options)
        except ValueError as error:
            raise InputError(f"Cannot generate: {error}.") from error
        tracks = make_raw(scene, rng, options.outlier_rate)[0].tracks if raw else scene.tracks
        try:
            out.mkdir(parents=True, exist_ok=True)
            stage = Path(tempfile.mkdtemp(prefix=".", dir=out))
            try:
                write_scene(scene, stage / "scene", colmap, tracks)
                (stage / "scene").rename(folder)
            finally:
                shutil.rmtree(stage, ignore_errors=True)
        except OSError as error:
            raise cannot_write(folder, error) from error
        on_scene(number + 1)
