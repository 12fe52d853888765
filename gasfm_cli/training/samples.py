"""Cut training samples from scenes. A sample depends on the seed and its number alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.random import Generator

from gasfm_cli.errors import InputError
from gasfm_cli.geometry.normalization import normalize_views
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.view_graph.covisibility import NETWORK_TRACKS, WINDOW_VIEWS, Neighbours, neighbours, window_obs
from gasfm_cli.network.features import Features, features_of, image_plane
from gasfm_cli.scene import Poses
from gasfm_cli.training.augmentation import MIN_TRUE_PER_VIEW, inject_outliers, random_rotations, rotate_views
from gasfm_cli.training.config import TrainConfig
from gasfm_cli.training.flaws import Flaws, make_raw
from gasfm_cli.training.generator import SceneOptions, generate_scene

SAMPLES_PER_SCENE = 16  # the samples that are cut from one generated scene
SCENES_IN_USE = 64  # consecutive samples take turns among this many generated scenes
TRAINING, VALIDATION = 0, 1
SAME_NORMALIZATION = 0.1  # points that two normalisations place this close, in deviations, are alike to a network


@dataclass(frozen=True, eq=False)
class TrainingScene:
    name: str
    rays: Rays
    poses: Poses | None = None
    points: np.ndarray | None = None  # (num_tracks, 3)
    normalization: np.ndarray | None = None  # (num_views, 3, 3) the file's `Ns`, where the run uses it
    flaws: Flaws | None = None

    @cached_property
    def normalized(self) -> Rays:
        """The projective network's input, the same for a view in every sample."""
        if self.normalization is None:
            return normalize_views(self.rays)[0]
        moved = np.einsum("kab,kb->ka", self.normalization[self.rays.view], self.rays.rays)
        scales = np.sqrt(np.abs(np.linalg.det(self.normalization[:, :2, :2])))
        unit = moved / np.linalg.norm(moved, axis=1, keepdims=True)
        return replace(self.rays, rays=unit, focal_px=self.rays.focal_px / scales)

    @property
    def has_other_normalization(self) -> bool:
        """Whether the file's `Ns` gives the network other inputs than inference does."""
        if self.normalization is None:
            return False
        gaps = image_plane(self.normalized.rays) - image_plane(normalize_views(self.rays)[0].rays)
        return bool(np.abs(gaps).mean() > SAME_NORMALIZATION)

    @cached_property
    def neighbours(self) -> Neighbours:
        return neighbours(self.rays, 2 * WINDOW_VIEWS)


@dataclass(frozen=True, eq=False)
class Sample:
    features: Features  # what the network sees, outliers included
    clean: Rays  # what the loss uses
    rotations: np.ndarray  # (num_views, 3, 3) true, or zero where unknown
    log_ranges: np.ndarray  # (num_obs,) of the true points from the true cameras, or zero
    is_outlier: np.ndarray  # (num_obs,) bool: the false matches of a raw scene, which `clean` has too
    log_focal: np.ndarray  # (num_views,) log(true focal length / guess), or NaN


def _window(rng: Generator, scene: TrainingScene) -> np.ndarray:
    """The observations of a view and its most covisible neighbours; at times of some further ones, or fewer."""
    centre = int(rng.integers(scene.rays.num_views))
    near = scene.neighbours.views[centre][scene.neighbours.shared[centre] >= MIN_TRUE_PER_VIEW]
    near = rng.permutation(near[:11]) if rng.random() < 0.25 else near
    size = WINDOW_VIEWS if rng.random() < 0.92 else int(rng.integers(2, WINDOW_VIEWS))
    num_tracks = NETWORK_TRACKS if rng.random() < 0.92 else int(rng.integers(10, NETWORK_TRACKS))
    return window_obs(scene.rays, np.sort(np.append(near[: size - 1], centre)), num_tracks, int(rng.integers(1 << 30)))


def _consecutive_views(rng: Generator, rays: Rays, config: TrainConfig) -> np.ndarray:
    """The observations of consecutive views, where points have 2 views and views 8 points."""
    size = min(int(rng.integers(config.min_views, config.max_views + 1)), rays.num_views)
    first = rng.integers(rays.num_views - size + 1)
    keep = rays.shared((rays.view >= first) & (rays.view < first + size))
    if config.max_tracks:
        keep &= np.isin(rays.track, rng.permutation(np.unique(rays.track[keep]))[: config.max_tracks])
    while (weak := keep & (rays.per_view(keep) < MIN_TRUE_PER_VIEW)[rays.view]).any():
        keep = rays.shared(keep & ~weak)
    return np.flatnonzero(keep)


def cut_sample(rng: Generator, scene: TrainingScene, config: TrainConfig) -> Sample:
    for _ in range(200):
        obs = _window(rng, scene) if config.sampling == "windows" else _consecutive_views(rng, scene.rays, config)
        if len(obs) >= 2 * MIN_TRUE_PER_VIEW:
            break
    else:
        raise InputError(f"{scene.name}: its views share too few tracks to make a training sample. Remove the scene.")
    views = np.unique(scene.rays.view[obs])
    clean = scene.rays.compact(obs, views)
    rotations = np.zeros((len(views), 3, 3))
    log_ranges = np.zeros(len(obs))
    if scene.poses is not None and scene.points is not None:
        rotations = scene.poses.rotations[views]
        log_ranges = np.log(
            np.linalg.norm(scene.points[scene.rays.track[obs]] - scene.poses.centres[scene.rays.view[obs]], axis=1)
        )
    is_outlier = np.zeros(len(obs), bool)
    log_focal = np.full(len(views), np.nan)
    if scene.flaws:
        is_outlier = scene.flaws.false_among(obs, clean.track)
        log_focal = scene.flaws.log_focal[views]
    if config.network.projective:
        clean = scene.normalized.compact(obs, views) if config.normalization == "scene" else normalize_views(clean)[0]
    elif config.roll_deg or config.tilt_deg:
        changes = random_rotations(rng, len(views), config.roll_deg, config.tilt_deg)
        clean, rotations = rotate_views(clean, changes), changes @ rotations
    seen = (
        inject_outliers(rng, clean, config.outlier_rate)
        if config.outlier_rate and rng.random() < config.outlier_chance
        else clean
    )
    return Sample(features_of(seen, config.network), clean, rotations, log_ranges, is_outlier, log_focal)


@lru_cache(maxsize=2 * SCENES_IN_USE)
def _generated(seed: int, split: int, number: int, config: TrainConfig) -> TrainingScene:
    rng = np.random.default_rng([seed, split, number, 1])
    options = SceneOptions(obs_per_view=250)
    is_raw = config.raw_share > 0 and rng.random() < config.raw_share
    scene = generate_scene(rng, replace(options, hard_kinds=config.hard_kinds, outlier_rate=0.0 if is_raw else None))
    scene, flaws = make_raw(scene, rng) if is_raw else (scene, None)
    return TrainingScene(f"generated {scene.kind}", scene.rays, scene.poses, scene.points, flaws=flaws)


def training_sample(scenes: Sequence[TrainingScene], config: TrainConfig, number: int) -> Sample:
    """Each epoch visits every scene once, in an order of its own. With no scenes, they are generated."""
    rng = np.random.default_rng([config.seed, TRAINING, number])
    if not scenes:
        first = number // (SAMPLES_PER_SCENE * SCENES_IN_USE) * SCENES_IN_USE
        return cut_sample(rng, _generated(config.seed, TRAINING, first + number % SCENES_IN_USE, config), config)
    epoch, place = divmod(number, len(scenes))
    return cut_sample(
        rng, scenes[np.random.default_rng([config.seed, TRAINING, epoch, 2]).permutation(len(scenes))[place]], config
    )


def validation_samples(scenes: Sequence[TrainingScene], config: TrainConfig) -> list[Sample]:
    """The same in every run, with no augmentation."""
    plain = replace(config, roll_deg=0.0, tilt_deg=0.0, outlier_rate=0.0)
    return [
        cut_sample(
            np.random.default_rng([VALIDATION, i]),
            scenes[i % len(scenes)] if scenes else _generated(0, VALIDATION, i, config),
            plain,
        )
        for i in range(config.validation_samples)
    ]
