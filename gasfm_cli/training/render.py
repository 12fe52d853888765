"""Turn cameras and a few solids into point tracks, the way a feature matcher would."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass

import numpy as np

from gasfm_cli.geometry.small_matrices import Vector, dot, minus, plus, put, rotate, rotate_back, row, scaled, unit
from gasfm_cli.runtime.compiled import inlined, kernel

DRAWS_PER_OBS = 24  # random numbers, which is enough for most scenes

BOX, ELLIPSOID = 0.0, 1.0


@dataclass(frozen=True)
class Solid:
    """The world's z axis points up. A camera inside a solid sees its inner walls."""

    shape: float
    centre: tuple[float, float, float]
    half_size: tuple[float, ...]
    yaw: float = 0.0
    texture: float = 1.0  # the chance that a ray which hits it starts a track
    roughness: float = 0.0  # how far points lie off the surface


@dataclass(frozen=True)
class Matcher:
    """How far tracks reach from the view in which they start."""

    reach_deg: float  # the change of viewpoint at which matching fades
    recall: float  # the chance of a match with no change of viewpoint
    lifetime: float  # in views: matching fades with the distance in the sequence too
    patchiness: float  # 0 for even texture, 1 for patches with none


@inlined
def _hit(solids: np.ndarray, k: int, origin: Vector, ray: Vector) -> tuple[float, Vector]:
    """The distance at which a ray meets solid k (infinite if never), and the normal there."""
    c, s, size = math.cos(solids[k, 7]), math.sin(solids[k, 7]), (solids[k, 4], solids[k, 5], solids[k, 6])
    o = minus(origin, (solids[k, 1], solids[k, 2], solids[k, 3]))
    o = ((c * o[0] + s * o[1]) / size[0], (c * o[1] - s * o[0]) / size[1], o[2] / size[2])
    d = ((c * ray[0] + s * ray[1]) / size[0], (c * ray[1] - s * ray[0]) / size[1], ray[2] / size[2])
    near, far = -np.inf, np.inf
    if solids[k, 0] == BOX:
        for a in range(3):
            low, high = (-1.0 - o[a]) / (d[a] + 1e-30), (1.0 - o[a]) / (d[a] + 1e-30)
            near, far = max(near, min(low, high)), min(far, max(low, high))
    else:
        discriminant = dot(o, d) ** 2 - dot(d, d) * (dot(o, o) - 1.0)
        if discriminant <= 0.0:
            return np.inf, ray
        near, far = (
            (-dot(o, d) - math.sqrt(discriminant)) / dot(d, d),
            (-dot(o, d) + math.sqrt(discriminant)) / dot(d, d),
        )
    if near > far or far <= 0.0:
        return np.inf, ray
    distance = near if near > 0.0 else far
    n = plus(o, distance, d)
    if solids[k, 0] == BOX:
        n = (n[0] ** 31, n[1] ** 31, n[2] ** 31)
    n = (n[0] / size[0], n[1] / size[1], n[2] / size[2])
    return distance, unit((c * n[0] - s * n[1], s * n[0] + c * n[1], n[2]))


@inlined
def _draw(draws: np.ndarray, num_drawn: np.ndarray) -> float:
    """The next of some uniform random numbers. `num_drawn` (1,) counts on if they run out."""
    num_drawn[0] += 1
    return draws[(num_drawn[0] - 1) % len(draws)]


@kernel
def _render(
    rotations: np.ndarray,
    centres: np.ndarray,
    half_fov: np.ndarray,
    solids: np.ndarray,
    matcher: tuple[float, float, float, float],
    waves: np.ndarray,
    num_obs: int,
    draws: np.ndarray,
    num_drawn: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    reach, recall, lifetime, patchiness = matcher
    num_views = len(centres)
    view, track = np.empty(num_obs + num_views, np.int64), np.empty(num_obs + num_views, np.int64)
    plane, points = np.empty((num_obs + num_views, 2)), np.empty((num_obs, 3))
    filled, num_tracks = 0, 0
    for attempt in range(20 * num_obs):
        if filled >= num_obs:
            break
        first_view = attempt % num_views
        pixel = (
            (2 * _draw(draws, num_drawn) - 1) * half_fov[first_view, 0],
            (2 * _draw(draws, num_drawn) - 1) * half_fov[first_view, 1],
            1.0,
        )
        ray, distance, normal, solid = rotate_back(rotations, first_view, unit(pixel)), np.inf, pixel, 0
        for k in range(len(solids)):
            hit, hit_normal = _hit(solids, k, row(centres, first_view), ray)
            if hit < distance:
                distance, normal, solid = hit, hit_normal, k
        if distance > 500.0:
            continue
        point = plus(row(centres, first_view), distance, ray)
        pattern = 0.0
        for k in range(len(waves)):
            pattern += math.sin(dot(row(waves, k), point) + k)
        if _draw(draws, num_drawn) > solids[solid, 8] * (1.0 - patchiness if pattern < 0.0 else 1.0):
            continue
        normal = scaled(normal, -1.0 if dot(normal, ray) > 0.0 else 1.0)
        point = plus(
            point,
            min(solids[solid, 9], 0.3 * distance) * (_draw(draws, num_drawn) + _draw(draws, num_drawn) - 1.0),
            normal,
        )
        quality = 0.3 - 0.7 * math.log(1.0 - _draw(draws, num_drawn))  # a few features match from much further
        first, span = filled, int(min(4.0 * lifetime * quality + 1.0, num_views))
        for i in range(max(first_view - span, 0), min(first_view + span + 1, num_views)):
            offset = minus(point, row(centres, i))
            local = rotate(rotations, i, offset)
            if abs(local[0]) >= half_fov[i, 0] * local[2] or abs(local[1]) >= half_fov[i, 1] * local[2]:
                continue
            length = math.sqrt(dot(offset, offset))
            zoom = math.log(length * half_fov[i, 0] / (distance * half_fov[first_view, 0]))
            change = 2.0 * (1.0 - dot(offset, ray) / length) / reach**2 + zoom**2 + ((i - first_view) / lifetime) ** 2
            if i == first_view or (
                dot(offset, normal) < 0.05 * length
                and _draw(draws, num_drawn) < recall * math.exp(-change / quality**2)
            ):
                view[filled], track[filled] = i, num_tracks
                plane[filled, 0], plane[filled, 1] = local[0] / local[2], local[1] / local[2]
                filled += 1
        if filled - first < 2:
            filled = first
        else:
            put(points, num_tracks, point)
            num_tracks += 1
    return view[:filled], track[:filled], plane[:filled], points[:num_tracks]


def render(
    rotations: np.ndarray,  # (num_views, 3, 3)
    centres: np.ndarray,  # (num_views, 3)
    half_fov: np.ndarray,  # (num_views, 2) tangents of half the field of view
    solids: list[Solid],
    matcher: Matcher,
    num_obs: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """About `num_obs` exact observations: view, track, normalised image coordinates, and the points."""
    table = np.array(
        [(s.shape, *s.centre, *s.half_size, s.yaw, s.texture, s.roughness) for s in solids], dtype=np.float64
    )
    settings = (
        math.radians(matcher.reach_deg),
        float(matcher.recall),
        float(matcher.lifetime),
        float(matcher.patchiness),
    )
    waves = rng.normal(size=(4, 3)) * np.exp(rng.uniform(-0.5, 1.5))
    scene = (np.ascontiguousarray(rotations), np.ascontiguousarray(centres), half_fov, table, settings, waves, num_obs)
    num_draws = DRAWS_PER_OBS * num_obs + 1
    while True:  # a kernel cannot call a generator, and how many numbers it needs shows only afterwards
        num_drawn = np.zeros(1, np.int64)
        rendered = _render(*scene, copy.deepcopy(rng).random(num_draws), num_drawn)
        if num_drawn[0] <= num_draws:
            rng.random(num_drawn[0])
            return rendered
        num_draws = 2 * int(num_drawn[0])
