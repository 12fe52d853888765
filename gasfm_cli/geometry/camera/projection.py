"""One formula that holds COLMAP's usual models, with its derivatives and its inverse.

A point Y in the camera's frame has ideal coordinates (u, v): Y_xy / Y_z for a pinhole, the angle from the axis for a
fisheye, and longitude and latitude for a sphere. With s = u^2 + v^2 and d = 1 + k1 s + k2 s^2 + k3 s^3 + k4 s^4:

    x = fx (u d + 2 p1 u v + p2 (s + 2 u^2)) + cx
    y = fy (v d + 2 p2 u v + p1 (s + 2 v^2)) + cy

`terms.py` lists the terms.
The unknowns are log fx and log (fy / fx). The kernels' tables hold fx and fy in their places.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from gasfm_cli.geometry.camera.terms import ASPECT, CX, CY, FOCAL, K1, K2, K3, K4, P1, P2
from gasfm_cli.geometry.rays import over_observations
from gasfm_cli.geometry.small_matrices import Vector, plus, put, scaled, unit, unsigned
from gasfm_cli.runtime.compiled import inlined, kernel

PINHOLE, FISHEYE, SPHERE = 0, 1, 2
MIN_COSINE = 0.02  # a pinhole sees nothing further than 89 degrees from its axis

Pair = tuple[float, float]


class Projection(NamedTuple):
    visible: bool
    residual: Pair  # the projection less the observed pixel
    x_by_y: Vector  # the derivatives of the residual's x and y by the point Y
    y_by_y: Vector
    ideal: Pair
    distorted: Pair


@inlined
def to_ideal(kind: int, y: Vector) -> tuple[bool, Pair, Vector, Vector]:
    """Whether the camera can see Y, its (u, v), and the derivatives of u and of v by Y."""
    across = y[0] * y[0] + y[1] * y[1]
    if kind == PINHOLE:
        if not (y[2] > 0.0 and y[2] * y[2] > MIN_COSINE**2 * across):
            return False, (0.0, 0.0), (0.0, 0.0, 0.0), (0.0, 0.0, 0.0)
        inverse = 1.0 / y[2]
        u, v = y[0] * inverse, y[1] * inverse
        return True, (u, v), (inverse, 0.0, -u * inverse), (0.0, inverse, -v * inverse)
    inverse = 1.0 / (across + y[2] * y[2] + 1e-200)
    if kind == FISHEYE:
        across += 1e-24 * y[2] * y[2] + 1e-200
        radius = math.sqrt(across)
        ratio = math.atan2(radius, y[2]) / radius
        slope = (y[2] * inverse - ratio) / across
        by_y = (slope * y[0], slope * y[1], -inverse)  # of the ratio
        return (
            True,
            (ratio * y[0], ratio * y[1]),
            plus((ratio, 0.0, 0.0), y[0], by_y),
            plus((0.0, ratio, 0.0), y[1], by_y),
        )
    level = y[0] * y[0] + y[2] * y[2] + 1e-200
    radius = math.sqrt(level)
    tilt = -y[1] * inverse / radius
    angles = math.atan2(y[0], y[2]), math.atan2(y[1], radius)
    return True, angles, (y[2] / level, 0.0, -y[0] / level), (tilt * y[0], radius * inverse, tilt * y[2])


@inlined
def distort(table: np.ndarray, i: int, ideal: Pair) -> tuple[Pair, Pair, Pair]:
    """The distorted coordinates (x, y) in view i, and the derivatives of x and of y by (u, v)."""
    u, v = ideal
    k1, k2, k3, k4, p1, p2 = table[i, K1], table[i, K2], table[i, K3], table[i, K4], table[i, P1], table[i, P2]
    s = u * u + v * v
    d = 1.0 + s * (k1 + s * (k2 + s * (k3 + s * k4)))
    slope = 2.0 * (k1 + s * (2.0 * k2 + s * (3.0 * k3 + s * 4.0 * k4)))
    x = u * d + 2.0 * p1 * u * v + p2 * (s + 2.0 * u * u)
    y = v * d + 2.0 * p2 * u * v + p1 * (s + 2.0 * v * v)
    x_by_u = d + slope * u * u + 2.0 * p1 * v + 6.0 * p2 * u
    y_by_v = d + slope * v * v + 2.0 * p2 * u + 6.0 * p1 * v
    x_by_v = y_by_u = slope * u * v + 2.0 * p1 * u + 2.0 * p2 * v
    return (x, y), (x_by_u, x_by_v), (y_by_u, y_by_v)


@inlined
def pixel_residual(kind: int, table: np.ndarray, i: int, y: Vector, pixel: Pair) -> Projection:
    """Of the point Y, in the frame of view i, against the observed `pixel`."""
    visible, ideal, u_by_y, v_by_y = to_ideal(kind, y)
    distorted, (x_by_u, x_by_v), (y_by_u, y_by_v) = distort(table, i, ideal)
    fx, fy = table[i, FOCAL], table[i, ASPECT]
    rx = fx * distorted[0] + table[i, CX] - pixel[0]
    ry = fy * distorted[1] + table[i, CY] - pixel[1]
    if kind == SPHERE and abs(rx) > math.pi * fx:  # across the seam
        rx -= math.copysign(2.0 * math.pi * fx, rx)
    x_by_y = plus(scaled(u_by_y, fx * x_by_u), fx * x_by_v, v_by_y)
    y_by_y = plus(scaled(u_by_y, fy * y_by_u), fy * y_by_v, v_by_y)
    return Projection(visible, (rx, ry), x_by_y, y_by_y, ideal, distorted)


@inlined
def by_terms(table: np.ndarray, i: int, seen: Projection, factor: float, out: np.ndarray, x: int, y: int) -> None:
    """`factor` times the residual's derivative by each term, into `out[x, term]` and `out[y, term]`."""
    u, v = seen.ideal
    s = u * u + v * v
    fx, fy = factor * table[i, FOCAL], factor * table[i, ASPECT]
    out[x, FOCAL], out[y, FOCAL] = fx * seen.distorted[0], fy * seen.distorted[1]
    out[x, ASPECT], out[y, ASPECT] = 0.0, fy * seen.distorted[1]
    out[x, CX], out[y, CX] = factor, 0.0
    out[x, CY], out[y, CY] = 0.0, factor
    out[x, K1], out[y, K1] = fx * u * s, fy * v * s
    out[x, K2], out[y, K2] = fx * u * s * s, fy * v * s * s
    out[x, K3], out[y, K3] = fx * u * s * s * s, fy * v * s * s * s
    out[x, K4], out[y, K4] = fx * u * s * s * s * s, fy * v * s * s * s * s
    out[x, P1], out[y, P1] = fx * 2.0 * u * v, fy * (s + 2.0 * v * v)
    out[x, P2], out[y, P2] = fx * (s + 2.0 * u * u), fy * 2.0 * u * v


def to_rays(kinds: np.ndarray, table: np.ndarray, view: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """Unit rays (num_obs, 3), by Newton's method. A pixel past the fold of the distortion gets a ray near the fold."""
    rays = np.empty((len(view), 3))
    over_observations(len(view), partial(_fill_rays, kinds, table, view, xy, rays))
    return rays


@kernel
def _fill_rays(
    kinds: np.ndarray, table: np.ndarray, view: np.ndarray, xy: np.ndarray, rays: np.ndarray, begin: int, end: int
) -> None:
    for obs in range(unsigned(begin), unsigned(end)):
        i = unsigned(view[obs])
        wanted = (xy[obs, 0] - table[i, CX]) / table[i, FOCAL], (xy[obs, 1] - table[i, CY]) / table[i, ASPECT]
        u, v = wanted
        for _ in range(25):
            distorted, (x_by_u, x_by_v), (y_by_u, y_by_v) = distort(table, i, (u, v))
            dx, dy = wanted[0] - distorted[0], wanted[1] - distorted[1]
            if dx * dx + dy * dy < 1e-22:
                break
            determinant = x_by_u * y_by_v - x_by_v * y_by_u
            if determinant > 0.02 and x_by_u > 0.0:
                u += (y_by_v * dx - x_by_v * dy) / determinant
                v += (x_by_u * dy - y_by_u * dx) / determinant
            else:
                u, v = 0.8 * u, 0.8 * v
        if kinds[i] == PINHOLE:
            put(rays, obs, unit((u, v, 1.0)))
        elif kinds[i] == FISHEYE:
            angle = math.sqrt(u * u + v * v) + 1e-100
            put(rays, obs, (u * math.sin(angle) / angle, v * math.sin(angle) / angle, math.cos(angle)))
        else:
            put(rays, obs, (math.cos(v) * math.sin(u), math.sin(v), math.cos(v) * math.cos(u)))
