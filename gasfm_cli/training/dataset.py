"""Read a folder of scenes for training, and split it."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.geometry.normalization import pixel_rays
from gasfm_cli.geometry.triangulation import triangulate
from gasfm_cli.geometry.unprojection import unproject
from gasfm_cli.io.base.units import check_units
from gasfm_cli.io.dataset import SceneEntry, list_scenes
from gasfm_cli.io.detect import read_as_stored
from gasfm_cli.io.trajectories.image_matching import match_images
from gasfm_cli.network.features import MIN_RAY_Z
from gasfm_cli.scene import Tracks
from gasfm_cli.training.config import TrainConfig
from gasfm_cli.training.samples import TrainingScene, cut_sample

SUPERVISED_MAX_ERROR_PX = 8.0  # observations that fit the true poses worse are left out


@dataclass(frozen=True)
class Dataset:
    """The scenes of a folder. An empty dataset stands for scenes that are generated on the fly."""

    scenes: tuple[tuple[SceneEntry, Tracks], ...] = ()

    @classmethod
    def read(cls, folder: Path | None) -> Dataset:
        return (
            cls()
            if folder is None
            else cls(tuple((entry, read_as_stored(entry.path)) for entry in list_scenes(folder)))
        )

    @property
    def is_uncalibrated(self) -> bool:
        return bool(self.scenes) and all(entry.is_uncalibrated(tracks) for entry, tracks in self.scenes)

    @property
    def digest(self) -> str:
        digest = hashlib.sha256()
        for _, tracks in self.scenes:
            digest.update(np.ascontiguousarray(tracks.xy).data)
        return digest.hexdigest()

    def split(self, config: TrainConfig) -> tuple[list[TrainingScene], list[TrainingScene]]:
        """The training and the validation scenes. If none is held out, the training scenes serve as both."""
        scenes = [_prepare(entry, tracks, config) for entry, tracks in self.scenes]
        held_out = np.array([entry.held_out for entry, _ in self.scenes], bool)
        if not held_out.any() and len(scenes) > 1 and config.validation_share:
            count = min(max(round(config.validation_share * len(scenes)), 1), len(scenes) - 1)
            held_out[np.random.default_rng(0).permutation(len(scenes))[:count]] = True
        training, validation = (
            [s for s, held in zip(scenes, held_out, strict=True) if held == side] for side in (False, True)
        )
        return training or validation, validation or training


def _prepare(entry: SceneEntry, tracks: Tracks, config: TrainConfig) -> TrainingScene:
    if not config.network.projective:  # projective inputs are standardised, so their unit does not matter
        check_units(entry.path, tracks)
    rays = pixel_rays(tracks) if config.network.projective else unproject(tracks)
    if config.network.projective:
        maps = entry.normalization(tracks) if config.normalization == "scene" else None
        scene = TrainingScene(str(entry.path), rays, normalization=maps)
    elif config.loss == "reprojection":
        scene = TrainingScene(str(entry.path), rays.select(rays.rays[:, 2] > MIN_RAY_Z))
    else:
        if (reference := entry.reference()) is None:
            raise InputError(
                f"{entry.path}: has no poses, which the supervised loss needs. Add reference/, or use --preset compact."
            )
        found = match_images(tracks, reference)[0]
        poses = reference.poses[found].only(found >= 0)
        structure = triangulate(rays, poses, SUPERVISED_MAX_ERROR_PX)
        scene = TrainingScene(str(entry.path), rays.select(structure.inliers), poses, structure.points[:, :3])
    cut_sample(np.random.default_rng(0), scene, config)  # refuse an unusable scene now, not hours into the run
    return scene
