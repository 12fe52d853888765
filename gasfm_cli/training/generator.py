"""Generated scenes with their true poses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.view_graph.covisibility import neighbours
from gasfm_cli.scene import Camera, Poses, Tracks, placeholder_name
from gasfm_cli.training.layouts import HARD_KINDS, LAYOUTS, Layout, log_uniform
from gasfm_cli.training.render import Matcher, render

MIN_SHARED_TRACKS = 12  # a view needs two neighbours with this many, or the scene is drawn again


@dataclass(frozen=True)
class SceneOptions:
    """An option that is None is drawn at random."""

    kind: str | None = None  # a key of LAYOUTS
    num_views: int | None = None
    obs_per_view: int = 300
    noise_px: float | None = None
    outlier_rate: float | None = None
    hard_kinds: bool = True  # whether a kind drawn at random may be one of HARD_KINDS


@dataclass(frozen=True, eq=False)
class GeneratedScene:
    kind: str
    tracks: Tracks
    rays: Rays
    poses: Poses
    points: np.ndarray  # (num_tracks, 3)


def look_along(forward: np.ndarray, up: np.ndarray, roll: np.ndarray) -> np.ndarray:
    """`cam_from_world` rotations (num_views, 3, 3) with x to the right and y down."""
    z = forward / np.linalg.norm(forward, axis=1, keepdims=True)
    x = np.cross(z, up)
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    y, cos, sin = np.cross(z, x), np.cos(roll)[:, None], np.sin(roll)[:, None]
    return np.stack([cos * x + sin * y, cos * y - sin * x, z], axis=1)


def _rolls(rng: Generator, num_views: int) -> np.ndarray:
    """A little shake; at times a whole scene, or some of its views, on the side or upside down."""
    roll = rng.uniform(0, 0.4) ** 2 * rng.normal(size=num_views)
    roll += (rng.random() < 0.3) * rng.integers(4) * np.pi / 2
    return roll + (rng.random() < 0.15) * (rng.random(num_views) < 0.3) * rng.integers(4, size=num_views) * np.pi / 2


def photograph(
    kind: str, layout: Layout, roll: np.ndarray, matcher: Matcher, options: SceneOptions, rng: Generator
) -> GeneratedScene:
    """Tracks of a layout in pixels, with noise and outliers."""
    num_views = len(layout.centres)
    width = int(rng.choice([800, 1280, 1920, 3000]))
    size = np.array([width, round(width * rng.choice([9 / 16, 2 / 3, 3 / 4, 4 / 3]))])
    rotations = look_along(layout.forward, np.array([1e-6, 0, 1]) if layout.up is None else layout.up, roll)
    focal = size.max() / 2 / layout.half_fov
    half_fov = size / 2 / focal[:, None]
    view, track, plane, points = render(
        rotations, layout.centres, half_fov, layout.solids, matcher, options.obs_per_view * num_views, rng
    )
    noise = log_uniform(rng, 0.15, 1.0) if options.noise_px is None else options.noise_px
    xy = plane * focal[view, None] + size / 2 + noise * 0.75 * rng.standard_t(5, plane.shape)
    rate = (rng.random() < 0.3) * rng.uniform(0, 0.03) if options.outlier_rate is None else options.outlier_rate
    wrong = rng.random(len(xy)) < rate
    xy[wrong] = rng.uniform(0, size, (wrong.sum(), 2))
    focals, camera_idx = np.unique(focal, return_inverse=True)
    cameras = tuple(
        Camera(i + 1, "PINHOLE", width, int(size[1]), (f, f, width / 2, float(size[1]) / 2))
        for i, f in enumerate(focals.tolist())
    )
    names = tuple(map(placeholder_name, range(num_views)))
    tracks = Tracks(view, track, xy, len(points), cameras, camera_idx, np.arange(1, num_views + 1), names)
    rays = np.column_stack([xy - size / 2, focal[view]])
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    return GeneratedScene(
        kind, tracks, Rays(view, track, rays, focal, len(points)), Poses(rotations, layout.centres), points
    )


def generate_scene(rng: Generator, options: SceneOptions = SceneOptions()) -> GeneratedScene:
    """A random scene in which every view shares enough tracks with two others."""
    weights = {kind: weight for kind, (_, weight) in LAYOUTS.items() if options.hard_kinds or kind not in HARD_KINDS}
    kind = options.kind or str(rng.choice(list(weights), p=np.array(list(weights.values())) / sum(weights.values())))
    for _ in range(200):
        num_views = options.num_views or int(rng.integers(10, 25))
        layout = LAYOUTS[kind][0](rng, num_views)
        reach_deg = float(np.clip(layout.step_deg * log_uniform(rng, 1.2, 6), 8, 80))
        lifetime = log_uniform(rng, 2, 30) if layout.ordered and (rng.random() < 0.5 or num_views > 100) else np.inf
        matcher = Matcher(reach_deg, rng.uniform(0.5, 1), lifetime, min(rng.uniform(0, 1.3), 0.97))
        scene = photograph(kind, layout, _rolls(rng, num_views), matcher, options, rng)
        if neighbours(scene.rays, min(2, num_views - 1)).shared.min() >= min(
            MIN_SHARED_TRACKS, options.obs_per_view // 3
        ):
            return scene
    raise ValueError(f"no connected {kind} scene has these options; ask for more observations per view")
