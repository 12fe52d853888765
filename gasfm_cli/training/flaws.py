"""Give a generated scene the flaws of raw matches: guessed intrinsics, short tracks, and false matches."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from gasfm_cli.geometry.rays import Rays
from gasfm_cli.io.base.cameras import GUESSED_FOCAL
from gasfm_cli.scene import Camera
from gasfm_cli.training.generator import GeneratedScene
from gasfm_cli.training.layouts import log_uniform

TRACKS_POINT, ITS_COPY, NOTHING = 0, 1, 2  # what an observation shows: its point, a repeated copy, or neither
MAX_FOCAL_FACTOR = 3.0  # between a guess and the truth
GUESSED_SHARE = 0.65  # of the scenes
HARMLESS_PX = 3.0  # a false match that lies this near the true one counts as true


@dataclass(frozen=True, eq=False)
class Flaws:
    """The truth behind a raw scene."""

    shows: np.ndarray  # (num_obs,) TRACKS_POINT, ITS_COPY or NOTHING
    log_focal: np.ndarray  # (num_views,) log(true focal length / guess); NaN where it is known

    def false_among(self, obs: np.ndarray, track: np.ndarray) -> np.ndarray:
        """Which of the observations `obs` are outliers, in a true model of only them.

        `track` numbers their tracks from 0. Where a track jumps to a copy of its point, the smaller part is false.
        """
        shows = self.shows[obs]
        votes = np.stack([np.bincount(track, shows == kind) for kind in (TRACKS_POINT, ITS_COPY)])
        return (shows != votes.argmax(axis=0)[track]) | (votes.max(axis=0)[track] < 2)


def _size(scene: GeneratedScene) -> np.ndarray:
    return np.array([scene.tracks.cameras[0].width, scene.tracks.cameras[0].height])


def _project(scene: GeneratedScene, view: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Pixels through the true lens; NaN outside the image."""
    local = np.einsum("kab,kb->ka", scene.poses.rotations[view], points - scene.poses.centres[view])
    xy = local[:, :2] / np.maximum(local[:, 2:], 1e-9) * scene.rays.focal_px[view, None]
    return np.where((np.abs(xy) < _size(scene) / 2).all(axis=1, keepdims=True), xy + _size(scene) / 2, np.nan)


def cut_short(scene: GeneratedScene, rate: float, rng: Generator) -> GeneratedScene:
    """Tracks break after `rate` of their observations, as where a matcher misses a link."""
    tracks = scene.tracks
    piece = np.cumsum((np.diff(tracks.track, prepend=-1) != 0) | (rng.random(tracks.num_obs) < rate)) - 1
    obs = np.flatnonzero(np.bincount(piece)[piece] >= 2)
    _, first, track = np.unique(piece[obs], return_index=True, return_inverse=True)
    return replace(
        scene,
        tracks=replace(tracks, view=tracks.view[obs], track=track, xy=tracks.xy[obs], num_tracks=len(first)),
        rays=Rays(tracks.view[obs], track, scene.rays.rays[obs], scene.rays.focal_px, len(first)),
        points=scene.points[tracks.track[obs[first]]],
    )


def onto_repeated_structure(scene: GeneratedScene, rng: Generator) -> np.ndarray:
    """Pixels (num_obs, 2), NaN for most: tracks on one object jump to its copy, all by the same shift."""
    view, track, points = scene.tracks.view, scene.tracks.track, scene.points
    distances = np.linalg.norm(points - points[rng.integers(len(points))], axis=1)
    on_object = (distances < np.quantile(distances, rng.uniform(0.05, 0.35))) & (rng.random(len(points)) < 0.7)
    reach = np.median(np.linalg.norm(points[track] - scene.poses.centres[view], axis=1))
    shift = rng.normal(size=3) * reach * log_uniform(rng, 0.02, 0.2)
    from_view = rng.integers(scene.tracks.num_views) + rng.integers(-3, 4, len(points))
    moves = _project(scene, view, points[track] + shift) - _project(scene, view, points[track])
    return np.where((on_object[track] & (view >= from_view[track]))[:, None], scene.tracks.xy + moves, np.nan)


def along_epipolar_lines(scene: GeneratedScene, rate: float, rng: Generator) -> np.ndarray:
    """Pixels, NaN for most: each lies on the ray of the observation before it, so two-view geometry passes it."""
    view, track = scene.tracks.view, scene.tracks.track
    origins = scene.poses.centres[np.roll(view, 1)]
    slid = origins + (scene.points[track] - origins) * np.exp(0.3 * rng.normal(size=(len(view), 1)))
    chosen = (np.diff(track, prepend=-1) == 0) & (rng.random(len(view)) < rate)
    return np.where(chosen[:, None], _project(scene, view, slid), np.nan)


def fixed_in_image(scene: GeneratedScene, rng: Generator) -> np.ndarray:
    """Pixels, NaN for most: some long tracks stay in place, along the bottom of the image or all over it."""
    tracks, lengths = scene.tracks, np.diff(scene.rays.track_start)
    chosen = (lengths >= np.quantile(lengths, 0.7)) & (rng.random(len(lengths)) < rng.uniform(0.05, 0.3))
    places = rng.uniform((0, rng.choice([0.0, 0.8])), 1, (len(lengths), 2)) * _size(scene)
    return np.where(chosen[tracks.track, None], places[tracks.track] + rng.normal(0, 0.4, tracks.xy.shape), np.nan)


def at_random_pixels(scene: GeneratedScene, rate: float, rng: Generator) -> np.ndarray:
    """Pixels, NaN for most: anywhere in the image, or in the part of it that has tracks."""
    xy = scene.tracks.xy
    low, high = (0, _size(scene)) if rng.random() < 0.5 else np.quantile(xy, [0.01, 0.99], axis=0)
    return np.where(rng.random((len(xy), 1)) < rate, rng.uniform(low, high, xy.shape), np.nan)


def _with_false_matches(scene: GeneratedScene, outlier_rate: float, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """The pixels, and what each shows."""
    kinds = [
        (ITS_COPY, onto_repeated_structure(scene, rng) if rng.random() < 0.2 else None),
        (NOTHING, along_epipolar_lines(scene, rng.uniform(0, 0.08), rng) if rng.random() < 0.5 else None),
        (NOTHING, fixed_in_image(scene, rng) if rng.random() < 0.1 else None),
        (NOTHING, at_random_pixels(scene, outlier_rate, rng)),
    ]
    xy, shows = scene.tracks.xy.copy(), np.full(scene.tracks.num_obs, TRACKS_POINT)
    for kind, false_xy in kinds:
        if false_xy is not None:
            moved = np.linalg.norm(false_xy - scene.tracks.xy, axis=1) > HARMLESS_PX
            xy[moved], shows[moved] = false_xy[moved], kind
    return xy, shows


def _through_real_lens(scene: GeneratedScene, xy: np.ndarray, rng: Generator) -> np.ndarray:
    """Add radial distortion, stronger for a wider lens, and move the principal point off the centre."""
    centre = _size(scene) / 2
    width = min(centre.max() / np.median(scene.rays.focal_px), 1.0)
    strength = width * rng.uniform(-0.15, 0.04) * (rng.random() < 0.5)
    squares = np.square(xy - centre).sum(axis=1, keepdims=True) / (centre @ centre)
    return centre * (1 + rng.normal(0, 0.015, 2)) + (xy - centre) * (1 + strength * squares)


def _guessed_focal(scene: GeneratedScene, rng: Generator) -> np.ndarray:
    """(num_views,) COLMAP's default, any value, or a fair one as from EXIF; at times another for each image."""
    true = scene.rays.focal_px
    limit = np.log(MAX_FOCAL_FACTOR)
    choices = (np.log(GUESSED_FOCAL * _size(scene).max() / true), rng.uniform(-limit, limit), rng.normal(0, 0.2))
    errors = choices[rng.choice(3, p=[0.3, 0.5, 0.2])] + (rng.random() < 0.12) * rng.normal(0, 0.2, len(true))
    return true * np.exp(np.clip(errors, -limit, limit))


def make_raw(scene: GeneratedScene, rng: Generator, outlier_rate: float | None = None) -> tuple[GeneratedScene, Flaws]:
    """Add flaws to a scene that has no outliers. The new rays use the guessed cameras, as a reconstruction would."""
    if rng.random() < 0.4:
        scene = cut_short(scene, rng.uniform(0, 0.3), rng)
    is_guessed = rng.random() < GUESSED_SHARE
    if outlier_rate is None:  # guesses come from databases, whose matches are verified
        outlier_rate = rng.uniform(0, 0.38 if rng.random() < (0.2 if is_guessed else 0.85) else 0.02)
    xy, shows = _with_false_matches(scene, outlier_rate, rng)
    tracks = scene.tracks
    focal = scene.rays.focal_px
    log_focal = np.full(tracks.num_views, np.nan)
    width, height = _size(scene).tolist()
    if is_guessed:
        xy, focal = _through_real_lens(scene, xy, rng), _guessed_focal(scene, rng)
        log_focal = np.log(scene.rays.focal_px / focal)
        lenses, camera_idx = np.unique(np.column_stack([focal, tracks.camera_idx]), axis=0, return_inverse=True)
        cameras = tuple(
            Camera(i + 1, "SIMPLE_RADIAL", width, height, (f, width / 2, height / 2, 0.0), known=False)
            for i, f in enumerate(lenses[:, 0].tolist())
        )
        tracks = replace(tracks, cameras=cameras, camera_idx=camera_idx)
    rays = np.column_stack([xy - (width / 2, height / 2), focal[tracks.view]])
    seen = replace(scene.rays, rays=rays / np.linalg.norm(rays, axis=1, keepdims=True), focal_px=focal)
    return replace(scene, tracks=replace(tracks, xy=xy), rays=seen), Flaws(shows, log_focal)
