"""The ways in which people photograph things: where cameras and solids stand, per kind of scene."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from gasfm_cli.training.render import BOX, Solid


@dataclass(frozen=True, eq=False)
class Layout:
    centres: np.ndarray  # (num_views, 3)
    forward: np.ndarray  # (num_views, 3) viewing directions
    half_fov: np.ndarray  # (num_views,) tangent of half the horizontal field of view
    solids: list[Solid]
    step_deg: float  # the typical change of viewpoint between neighbours
    up: np.ndarray | None = None  # (num_views, 3), the world's z axis by default
    ordered: bool = True  # neighbours in the list are neighbours in space


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _heading(azimuth: np.ndarray, elevation: np.ndarray | float = 0.0) -> np.ndarray:
    x, y = np.cos(azimuth) * np.cos(elevation), np.sin(azimuth) * np.cos(elevation)
    return np.stack([x, y, np.sin(elevation) + 0 * azimuth], axis=1)


def _wander(rng: Generator, num_views: int, width: int) -> np.ndarray:
    """Unit noise (num_views, width): a mix of smooth drift and independent jitter."""
    phase = np.arange(num_views)[:, None, None] * rng.uniform(0.05, 0.7, (width, 3)) + rng.uniform(0, 7, (width, 3))
    jitter = rng.uniform(0, 1) ** 2
    return (1 - jitter) * 0.8 * np.sin(phase).sum(2) + jitter * rng.normal(size=(num_views, width))


def _steps(rng: Generator, num_views: int, step: float) -> np.ndarray:
    return np.cumsum(step * np.exp(rng.uniform(0, 0.6) * rng.normal(size=num_views))) * rng.choice([-1, 1])


def _clutter(
    rng: Generator, count: int | np.integer, low: tuple[float, ...], high: tuple[float, ...], size: float
) -> list[Solid]:
    centres, sizes = rng.uniform(low, high, (count, 3)), size * np.exp(rng.uniform(-1.2, 0.2, (count, 3)))
    return [
        Solid(
            float(rng.integers(2)),
            tuple(c),
            tuple(s),
            rng.uniform(0, 3),
            rng.uniform(0.3, 1),
            size * rng.uniform(0, 0.5) ** 2,
        )
        for c, s in zip(centres, sizes, strict=True)
    ]


def _ground(rng: Generator, height: float, size: float, chance: float) -> list[Solid]:
    ground = Solid(BOX, (0, 0, height - 1), (size, size, 1), 0, log_uniform(rng, 0.03, 1), rng.uniform(0, 0.3) ** 3)
    return [ground] if rng.random() < chance else []


def _backdrop(rng: Generator, distance: float, chance: float) -> list[Solid]:
    size = distance * log_uniform(rng, 1.3, 6)
    walls = Solid(
        float(rng.integers(2)),
        (0, 0, 0),
        (size, size, size),
        0,
        log_uniform(rng, 0.02, 0.6),
        size * rng.uniform(0, 0.3),
    )
    return [walls] if rng.random() < chance else []


def _subject(rng: Generator) -> list[Solid]:
    """Something of about unit size at the origin: a statue, a building, or things on a table."""
    size = (rng.uniform(0.3, 1), rng.uniform(0.3, 1), rng.uniform(0.3, 1.3))
    body = Solid(float(rng.integers(2)), (0, 0, 0), size, rng.uniform(0, 3), 1, rng.uniform(0, 0.5) ** 2)
    parts = _clutter(rng, rng.integers(1, 7), (-0.7, -0.7, -0.7), (0.7, 0.7, 0.6), 0.5)
    return [body, *parts[1:]] if rng.random() < 0.75 else parts


def orbit(rng: Generator, num_views: int) -> Layout:
    step, distance = log_uniform(rng, 2.5, 32), 1.2 + log_uniform(rng, 0.7, 12)
    azimuth = np.radians(_steps(rng, num_views, step))
    elevation = rng.uniform(-10, 15) if rng.random() < 0.45 else rng.uniform(10, 65)
    rings = rng.choice([1, 1, 1, 2, 3])
    elevations = elevation + rng.uniform(0, 0.6) * step * _wander(rng, num_views, 1)[:, 0] * (rng.random() < 0.8)
    elevations += np.arange(num_views) % rings * step * rng.uniform(0.5, 1.5)
    radius = distance * np.exp(rng.uniform(0, 0.15) * _wander(rng, num_views, 1))
    centres = radius * _heading(azimuth / rings, np.radians(np.clip(elevations, -25, 85)))
    half_fov = min(log_uniform(rng, 0.7, 2.6) / distance, 1.3)
    targets = rng.uniform(0, 0.25) * half_fov * distance * _wander(rng, num_views, 3)
    floor = min(-0.7, centres[:, 2].min() - 0.2)
    solids = _subject(rng) + _ground(rng, floor, log_uniform(rng, 1.3, 15), 0.55) + _backdrop(rng, distance, 0.3)
    return Layout(centres, targets - centres, np.full(num_views, half_fov), solids, step)


def facade(rng: Generator, num_views: int) -> Layout:
    half_fov, distance = log_uniform(rng, 0.2, 1.0), 3.0
    step = min(log_uniform(rng, 0.025, 0.3), 0.6 * half_fov)
    along = distance * _steps(rng, num_views, step)
    along -= along.mean()
    length = np.abs(along).max() + 6
    depth = distance * np.exp(rng.uniform(0, 0.25) * _wander(rng, num_views, 1)[:, 0])
    centres = np.stack([along, -depth, log_uniform(rng, 0.005, 0.4) * _wander(rng, num_views, 1)[:, 0]], axis=1)
    converge = rng.uniform(0, 1) * min(1.0, 4 / length) if rng.random() < 0.4 else min(1.0, 9 / length)
    aim = along * (1 - converge) + rng.normal() * 0.8
    targets = np.stack([aim, 0 * aim, 0 * aim + rng.uniform(-0.3, 1.5)], axis=1)
    targets += rng.uniform(0, 0.4) * half_fov * distance * _wander(rng, num_views, 3)
    nonplanar_parallax = log_uniform(rng, 0.05, 1.2)
    wall = Solid(BOX, (0, 5, 0), (length, 5, rng.uniform(1.5, 6)), 0, 1, nonplanar_parallax * rng.uniform(0, 0.5) ** 2)
    count = int(rng.integers(0, 8) * max(1, length / 10))
    parts = _clutter(
        rng, count, (4 - length, -nonplanar_parallax, -1), (length - 4, 0.3, 2), 0.3 + 0.6 * nonplanar_parallax
    )
    solids = [wall, *parts, *_ground(rng, min(-0.6, centres[:, 2].min() - 0.3), length, 0.4)]
    return Layout(centres, targets - centres, np.full(num_views, half_fov), solids, np.degrees(step))


def courtyard(rng: Generator, num_views: int) -> Layout:
    """A loop inside walls, looking outwards, along the way or across: yards and rooms."""
    half_fov = log_uniform(rng, 0.4, 1.4)
    step = np.arctan(half_fov) * log_uniform(rng, 0.08, 0.6)
    azimuth, size = _steps(rng, num_views, step), (rng.uniform(3, 5), rng.uniform(3, 6), rng.uniform(1.2, 4))
    centres = rng.uniform(0.5, 2.2) * _heading(azimuth) + log_uniform(rng, 0.02, 0.3) * _wander(rng, num_views, 3) * (
        1,
        1,
        0.4,
    )
    looks = (
        rng.choice([0, np.pi, np.pi, rng.uniform(0, 2 * np.pi)])
        + rng.uniform(0, 1) * step * _wander(rng, num_views, 1)[:, 0]
    )
    forward = _heading(
        azimuth + looks, rng.uniform(-0.5, 0.35) + rng.uniform(0, 0.2) * _wander(rng, num_views, 1)[:, 0]
    )
    walls = Solid(BOX, (0, 0, size[2] - 1), size, 0, rng.uniform(0.3, 1), rng.uniform(0, 0.6) ** 2)
    solids = [walls, *_clutter(rng, rng.integers(0, 10), (-4, -4, -1.2), (4, 4, -0.6), 0.6)]
    return Layout(centres, forward, np.full(num_views, half_fov), solids, np.degrees(step))


def forward_motion(rng: Generator, num_views: int) -> Layout:
    """Driving or walking down a street or corridor, at times with cameras that look to the side."""
    step, width = log_uniform(rng, 0.08, 1.0), rng.uniform(1.5, 5)
    along = np.abs(_steps(rng, num_views, step))
    bend = rng.uniform(0, 0.5) ** 2 * np.sin(along * rng.uniform(0.2, 0.6) + rng.uniform(0, 7))
    centres = np.stack([along, np.cumsum(bend * np.diff(along, prepend=0)), 0 * along], axis=1)
    centres += step * rng.uniform(0, 0.4) ** 2 * _wander(rng, num_views, 3)
    side = rng.normal() * rng.choice([0.03, 0.5]) + (np.arange(num_views) % 2) * rng.choice([0, 0, 0, 0.7])
    shake = rng.uniform(0, 0.35) ** 2 * _wander(rng, num_views, 2)
    length = along[-1] + log_uniform(rng, 5, 60)
    street = Solid(BOX, (0, 0, width - 1), (length, width + 1, width), 0, rng.uniform(0.3, 1), rng.uniform(0, 1) ** 2)
    things = _clutter(rng, rng.integers(0, 8), (2, width - 0.5, -1), (length, width + 1, 1), 0.8)
    forward = _heading(bend + side + shake[:, 0], rng.normal() * 0.1 + shake[:, 1])
    return Layout(
        centres, forward, np.full(num_views, log_uniform(rng, 0.4, 1.4)), [street, *things], np.degrees(step / 6)
    )


def drone_grid(rng: Generator, num_views: int) -> Layout:
    """Rows flown back and forth, straight down or oblique."""
    half_fov, height = log_uniform(rng, 0.35, 1.0), 3.0
    step, per_row = height * half_fov * rng.uniform(0.15, 0.6), max(3, int(np.sqrt(num_views) * rng.uniform(1, 2)))
    line, place = np.divmod(np.arange(num_views), per_row)
    place = np.where(line % 2, per_row - 1 - place, place)
    centres = np.stack([place * step, line * step * rng.uniform(1, 1.8), 0.0 * line + height], axis=1)
    centres += rng.uniform(0, 0.15) * step * _wander(rng, num_views, 3)
    turn = np.pi * (line % 2) * (rng.random() < 0.7) + rng.uniform(0, 0.3) ** 2 * _wander(rng, num_views, 1)[:, 0]
    up, tilt = _heading(turn + rng.choice([0, np.pi / 2, rng.uniform(0, 7)])), rng.choice([0, 0, rng.uniform(0, 0.7)])
    forward = tilt * up - (0, 0, 1) + rng.uniform(0, 0.3) ** 2 * rng.normal(size=(num_views, 3))
    extent = centres.max(axis=0)
    land = Solid(BOX, (0, 0, -1), (extent[0] + 20, extent[1] + 20, 1), 0, 1, rng.uniform(0.05, 0.7) ** 2)
    houses = _clutter(rng, rng.integers(0, 12), (-1, -1, -0.2), (extent[0] + 1, extent[1] + 1, 0.2), 0.7)
    return Layout(centres, forward, np.full(num_views, half_fov), [land, *houses], np.degrees(step / height), up, False)


def collection(rng: Generator, num_views: int) -> Layout:
    """Many people's photos of one landmark, with any lens and from any distance."""
    arc = log_uniform(rng, 12, 70)
    distance = 1.3 + log_uniform(rng, 1, 5) * np.exp(rng.uniform(0.1, 0.6) * rng.normal(size=(num_views, 1)))
    centres = distance * _heading(np.radians(np.sort(arc * rng.normal(size=num_views))))
    centres[:, 2] = rng.uniform(-1, 1) + log_uniform(rng, 0.02, 0.8) * rng.normal(size=num_views)
    half_fov = np.clip(np.exp(0.35 * rng.normal(size=num_views)) * rng.uniform(0.7, 1.6) / distance[:, 0], 0.06, 1.2)
    front = Solid(BOX, (-1, 0, 0), (0.6, rng.uniform(1, 3), rng.uniform(0.7, 2)), 0, 1, rng.uniform(0, 0.5) ** 2)
    solids = _subject(rng) + [front] * (rng.random() < 0.6) + _backdrop(rng, float(distance.max()), 0.2)
    return Layout(
        centres,
        rng.uniform(0.1, 0.5) * rng.normal(size=(num_views, 3)) - centres,
        half_fov,
        solids,
        arc / 3,
        None,
        False,
    )


def tabletop(rng: Generator, num_views: int) -> Layout:
    """A flat or nearly flat thing from above, from all sides, with the camera turned any way."""
    half_fov, tilt = log_uniform(rng, 0.25, 1.1), log_uniform(rng, 8, 50)
    azimuth = _steps(rng, num_views, log_uniform(rng, 0.1, 1.2))
    elevation = np.radians(90 - np.clip(tilt * (1 + rng.uniform(0, 0.5) * _wander(rng, num_views, 1)[:, 0]), 1, 70))
    centres = 3 * np.exp(rng.uniform(0, 0.2) * _wander(rng, num_views, 1)) * _heading(azimuth, elevation)
    targets = rng.uniform(0, 1.2) * half_fov * _wander(rng, num_views, 3) * (1, 1, 0)
    size = 3 * half_fov * log_uniform(rng, 0.5, 4)
    board = Solid(BOX, (0, 0, -1), (size, size, 1), 0, 1, rng.uniform(0, 0.4) ** 3)
    things = _clutter(rng, rng.integers(0, 6), (-1, -1, 0), (1, 1, 0.1), log_uniform(rng, 0.1, 0.7))
    up = None if rng.random() < 0.5 else _heading(rng.uniform(0, 0.5) * _wander(rng, num_views, 1)[:, 0])
    return Layout(centres, targets - centres, np.full(num_views, half_fov), [board, *things], tilt / 2, up, False)


def video(rng: Generator, num_views: int) -> Layout:
    """A hand-held camera that drifts in front of a deep scene."""
    half_fov, step = log_uniform(rng, 0.12, 1.2), log_uniform(rng, 0.015, 0.25)
    drift = rng.normal(size=3) * (1, 0.5, 0.3) + rng.uniform(0.2, 1.2) * _wander(rng, num_views, 3) * (1, 0.6, 0.6)
    centres = np.cumsum(step * drift, axis=0)
    centres += (0, -4, rng.uniform(0, 2.5)) - centres.mean(axis=0)
    targets = rng.uniform(0, 1) * (centres - centres.mean(axis=0)) + half_fov * rng.uniform(0, 1) * _wander(
        rng, num_views, 3
    )
    span = 4 * half_fov
    things = _clutter(rng, rng.integers(3, 12), (-span, -1.5, -1), (span, 3, 1), 0.2 + 0.25 * span)
    radius = float(np.abs(centres).max())
    solids = things + _ground(rng, min(-1.0, centres[:, 2].min() - 0.3), 20, 0.7) + _backdrop(rng, radius, 1)
    return Layout(centres, targets - centres, np.full(num_views, half_fov), solids, np.degrees(step / 3))


def monument(rng: Generator, num_views: int) -> Layout:
    """Something tall and thin, from the ground: a statue on its pedestal, a tower or a mast."""
    step, height, radius = log_uniform(rng, 3, 22), rng.uniform(2.5, 6), rng.uniform(0.15, 0.7)
    distance = height * rng.uniform(0.5, 1.8) * np.exp(rng.uniform(0, 0.15) * _wander(rng, num_views, 1))
    centres = distance * _heading(np.radians(_steps(rng, num_views, step)))
    centres[:, 2] = rng.uniform(0, 0.8) + rng.uniform(0, 0.08) * _wander(rng, num_views, 1)[:, 0]
    solids = []
    for level in np.linspace(0.1, 0.9, rng.integers(2, 6)):
        size = (*(radius * rng.uniform(0.4, 1.3, 2)), height * rng.uniform(0.08, 0.25))
        centre = (*(0.2 * radius * rng.normal(size=2)), level * height)
        solids.append(
            Solid(
                float(rng.integers(2)),
                centre,
                size,
                rng.uniform(0, 3),
                rng.uniform(0.3, 1),
                radius * rng.uniform(0, 0.6),
            )
        )
    aim = np.array([0, 0, height * rng.uniform(0.3, 0.7)]) + rng.uniform(0, 0.25) * _wander(rng, num_views, 3)
    half_fov = np.full(num_views, height / np.median(distance) * rng.uniform(0.3, 0.7))
    up = None if rng.random() < 0.5 else np.cross(aim - centres, (0, 0, rng.choice([-1, 1])))  # held upright
    return Layout(centres, aim - centres, half_fov, solids + _ground(rng, -0.2, 3, 0.2), step, up)


def closeup(rng: Generator, num_views: int) -> Layout:
    """Round something large from close by, or into a corner or niche, with the far side in view at times."""
    step, inside = log_uniform(rng, 3, 14), rng.random() < 0.35
    azimuth = np.radians(_steps(rng, num_views, step * (0.5 if inside else 1)))
    centres = rng.uniform(3.2, 6) * _heading(azimuth - azimuth.mean()) + rng.uniform(0, 0.2) * _wander(
        rng, num_views, 3
    )
    aim = (
        rng.uniform(0, 0.4) * _wander(rng, num_views, 3)
        + rng.uniform(0, 0.5) * centres
        + (0, 0, rng.uniform(-2.5, 2.5))
    )
    if inside:
        solids = [
            Solid(
                float(rng.integers(2)),
                (8, 0, 0),
                (rng.uniform(7, 9), 7, 6),
                rng.uniform(0, 1.6),
                1,
                rng.uniform(0, 0.3),
            )
        ]
    else:
        size, height = rng.uniform(1.5, 2.2, 2), log_uniform(rng, 0.3, 5)
        body = Solid(
            float(rng.integers(2)),
            (0, 0, aim[:, 2].mean()),
            (size[0], size[1], height),
            rng.uniform(0, 3),
            1,
            rng.uniform(0, 0.3),
        )
        solids = [body, *_backdrop(rng, 6, 0.5)]
    solids += _clutter(rng, rng.integers(0, 5), (-1.5, -1.5, -2), (1.5, 1.5, 2), 0.7)
    return Layout(centres, aim - centres, np.full(num_views, log_uniform(rng, 0.35, 1.0)), solids, 1.5 * step)


def square(rng: Generator, num_views: int) -> Layout:
    """Blocks of houses with streets between, seen from a square with lenses of any length, or on a walk past."""
    solids = [
        Solid(
            BOX,
            (rng.uniform(5, 9) + 5 * far, side + rng.normal(), 0),
            (*rng.uniform(0.7, 2.2, 2), rng.uniform(1, 5)),
            rng.uniform(0, 3),
            1,
            rng.uniform(0, 0.2),
        )
        for far in (0, 1)
        for side in np.arange(-8, 9, 4)
        if rng.random() < 0.8
    ]
    if walk := rng.random() < 0.4:
        along = _steps(rng, num_views, log_uniform(rng, 0.1, 0.5))
        centres = np.stack([rng.uniform(0, 1) * np.sin(along), along - along.mean(), 0 * along], axis=1)
    else:
        centres = rng.normal(size=(num_views, 3)) * (log_uniform(rng, 0.3, 1.3), log_uniform(rng, 0.2, 1.5), 0.05)
    looks = rng.uniform(-0.7, 0.7) + rng.uniform(0.03, 0.3) * _wander(rng, num_views, 1)[:, 0]
    half_fov = np.clip(log_uniform(rng, 0.25, 0.7) * np.exp((not walk) * 0.45 * rng.normal(size=num_views)), 0.08, 1.2)
    forward = _heading(looks, rng.uniform(0.1, 0.6) * half_fov + 0.04 * rng.normal(size=num_views))
    return Layout(centres, forward, half_fov, solids + _ground(rng, -0.3, 30, 0.3), 6, None, walk)


# Each kind, and its weight in the mix.
LAYOUTS: dict[str, tuple[Callable[[Generator, int], Layout], float]] = {
    "orbit": (orbit, 0.34),
    "facade": (facade, 0.16),
    "courtyard": (courtyard, 0.1),
    "forward": (forward_motion, 0.07),
    "drone": (drone_grid, 0.06),
    "collection": (collection, 0.1),
    "tabletop": (tabletop, 0.09),
    "video": (video, 0.08),
    "monument": (monument, 0.14),
    "closeup": (closeup, 0.12),
    "square": (square, 0.12),
}
HARD_KINDS = ("monument", "closeup", "square")  # those in which depth is most easily taken the wrong way round
