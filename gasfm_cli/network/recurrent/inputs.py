"""What the recurrent network reads of its own estimate. No input depends on the world's frame or scale.

Vectors are given in each view's *centred frame*: its camera frame, turned so that the mean of its rays is the z axis.
Most inputs are divided by their typical size in the view or the track, and the logarithm of that size is an input
too. So one network serves errors of a radian and of a pixel. The same sizes are the units of its steps.

- residual: the observed ray less the direction to the estimated point;
- relief: the view's typical range over the point's range, less 1;
- parallax: how that direction changes when the point moves away from all its views, per unit of log range.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from gasfm_cli.network.graph import Edges, Graph

MIN_RESIDUAL = 1e-5  # radians


class Current(NamedTuple):
    """The entered parts of several estimates, concatenated."""

    graph: Graph
    rays: Tensor  # (num_obs, 3)
    rotations: Tensor  # (num_views, 3, 3)
    centres: Tensor  # (num_views, 3)
    points: Tensor  # (num_points, 3)
    view_steps: Tensor  # (num_views, 2, 6)
    point_steps: Tensor  # (num_points, 2, 3)
    view_features: Tensor  # (num_views, view_width) of the last pass
    point_features: Tensor  # (num_points, point_width)
    view_ages: Tensor  # (num_views, 1) in passes
    point_ages: Tensor  # (num_points, 1)


class Inputs(NamedTuple):
    current: Current
    obs: Tensor  # (num_obs, NUM_RECURRENT_FEATURES)
    views: Tensor  # (num_views, NUM_VIEW_FEATURES)
    points: Tensor  # (num_points, NUM_POINT_FEATURES)
    centred_from_cam: Tensor  # (num_views, 3, 3)
    view_ranges: Tensor  # (num_views, 1) the geometric mean of the ranges of its points
    view_units: Tensor  # (num_views, 6) of a step: pan (2), roll, orbit (2), dolly
    mean_axis: Tensor  # (num_views, 2) the mean of all views' z axes
    range_units: Tensor  # (num_obs, 1) of a step in log range
    range_trends: Tensor  # (num_obs, 3) the last step in log range, the mean step, and the relief


NUM_VIEW_FEATURES = 40
NUM_POINT_FEATURES = 6


def length(vectors: Tensor) -> Tensor:
    return (vectors.square().sum(-1, keepdim=True) + 1e-20).sqrt()


def rotate(rotations: Tensor, vectors: Tensor) -> Tensor:
    return (rotations * vectors[..., None, :]).sum(-1)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def _cross(a: Tensor, b: Tensor) -> Tensor:
    """Of the x and y components."""
    return a[:, :1] * b[:, 1:2] - a[:, 1:2] * b[:, :1]


def _limited(vectors: Tensor) -> Tensor:
    """Short vectors stay as they are, and none is longer than 3."""
    return vectors * (1 + _dot(vectors, vectors) / 9).rsqrt()


def _typical(edges: Edges, sizes: Tensor) -> Tensor:
    """The geometric mean, which outliers hardly move."""
    return edges.mean((sizes + MIN_RESIDUAL).log()).exp()


def _turn_to_z(directions: Tensor) -> Tensor:
    """The least rotations that take unit vectors to the z axis."""
    x, y, z = directions.unbind(-1)
    k = 1 / (1 + z).clamp(min=1e-6)
    entries = (1 - k * x * x, -k * x * y, -x, -k * x * y, 1 - k * y * y, -y, x, y, z)
    return torch.stack(entries, -1).unflatten(-1, (3, 3))


@torch.no_grad()
def read_inputs(current: Current) -> Inputs:
    graph = current.graph
    views, points, scenes = graph.obs_to_view, graph.obs_to_point, graph.view_to_scene
    mean_ray = views.mean(current.rays) + current.rays.new_tensor([0.0, 0.0, 1e-6])
    centred_from_cam = _turn_to_z(mean_ray / length(mean_ray))
    centred_from_world = centred_from_cam @ current.rotations
    to_centred = views.to_sources(centred_from_world)

    rays = rotate(views.to_sources(centred_from_cam), current.rays)
    spread = views.mean(_dot(rays[:, :2], rays[:, :2])).sqrt() + 1e-2
    position = rays[:, :2] / views.to_sources(spread)

    offsets = points.to_sources(current.points) - views.to_sources(current.centres)
    ranges = length(offsets)
    directions = rotate(to_centred, offsets / ranges)
    view_ranges = views.mean(ranges.log()).exp()
    point_ranges = points.mean(ranges.log()).exp()
    raw_relief = (views.to_sources(view_ranges) / ranges - 1).clamp(max=3)
    relief_size = views.mean(raw_relief.abs()) + 0.3 * spread**2 + 1e-2
    relief = _limited(raw_relief / views.to_sources(relief_size))

    raw_residual = rays - directions
    errors = length(raw_residual)
    view_errors = _typical(views, errors)
    weights = (1 + (errors / views.to_sources(3 * view_errors)) ** 2).rsqrt()
    shift = views.sum(weights * raw_residual[:, :2]) / (views.sum(weights) + 1e-12)
    unshifted = raw_residual[:, :2] - views.to_sources(shift)
    residual_size = _typical(views, length(unshifted))
    residual = _limited(unshifted / views.to_sources(residual_size))
    scene_errors = _typical(graph.obs_to_scene, errors)

    away = rotate(to_centred, points.to_sources(points.mean(offsets / ranges)))
    raw_parallax = away - directions * _dot(away, directions)
    parallax_size = points.mean(length(raw_parallax)) + 1e-4
    parallax = raw_parallax / points.to_sources(parallax_size)
    point_errors = points.mean(errors) + MIN_RESIDUAL
    in_track = raw_residual / points.to_sources(point_errors)
    along = _limited(_dot(in_track, parallax))
    range_unit = point_errors / (parallax_size + 2 * point_errors)
    range_units = points.to_sources(range_unit)

    point_steps = rotate(to_centred[:, None], points.to_sources(current.point_steps)) / ranges[:, None]
    range_steps = (point_steps * directions[:, None]).sum(-1).clamp(-1, 1)
    sideways_step = (point_steps[:, 0] - range_steps[:, :1] * directions)[:, :2]

    # The products of the residual with the image motion of a roll, an orbit and a dolly, and with that of perspective.
    radial = _dot(position, residual)
    products = torch.cat([_cross(position, residual), relief * residual, radial, 0.5 * radial * position], -1)
    # Signs of depth reversal. One is on which side a point's other views lie: they see a convex thing from its side.
    # The others are the residual's products with terms of perspective, which a reversed scene has the wrong way round.
    across = _limited(parallax[:, :2])
    side = _dot(position, across)
    reversal = [side, 0.5 * side * radial, 0.3 * _dot(residual, across) * relief**2, 0.5 * radial * relief]
    products = torch.cat([products, *reversal], -1)
    obs_features = [
        position,
        residual,
        products,
        relief,
        across,
        along,
        _limited(_cross(in_track, parallax)),
        0.5 * ((errors + MIN_RESIDUAL) / views.to_sources(view_errors)).log(),
        _limited(3 * (ranges / points.to_sources(point_ranges)).log()),
        _limited(sideways_step / views.to_sources(view_errors)),
        1 - directions[:, 2:],
    ]

    pan_unit = length(shift) + residual_size
    roll_unit = residual_size / (spread + residual_size)
    orbit_unit = residual_size / (relief_size + 2 * residual_size)
    view_units = torch.cat([pan_unit, pan_unit, roll_unit, orbit_unit, orbit_unit, roll_unit], -1)
    mean_axis = rotate(centred_from_world, scenes.to_sources(scenes.mean(centred_from_world[:, 2])))
    view_features = [
        2 * shift / pan_unit,
        2 * views.mean(products),
        views.mean(relief * position),
        views.mean(relief * _dot(position, position)),
        (10 * views.mean(raw_parallax[:, :2])).asinh(),
        (4 * mean_axis[:, :2]).asinh(),
        mean_axis[:, 2:],
        (2 * current.view_steps / view_units[:, None]).asinh().flatten(1) * 0.7,
        (spread / 0.25).log(),
        (relief_size / spread).log(),
        0.5 * (residual_size / 3e-3).log(),
        (pan_unit / residual_size).log(),
        0.5 * (view_errors / scenes.to_sources(scene_errors)).log(),
        ((views.sum(torch.ones_like(errors)) + 1) / 30).log(),
        2 / (1 + current.view_ages),
        2 * (-current.view_ages / 8).exp(),
    ]
    point_features = [
        4 / points.sum(torch.ones_like(errors)) - 1,
        0.5 * (parallax_size / 0.05).log(),
        0.5 * (point_errors / graph.point_to_scene.to_sources(scene_errors)).log(),
        2 * points.mean(along),
        (points.mean(range_steps[:, :1]) / range_unit).asinh(),
        2 / (1 + current.point_ages),
    ]
    return Inputs(
        current,
        torch.cat(obs_features, -1),
        torch.cat(view_features, -1),
        torch.cat(point_features, -1),
        centred_from_cam,
        view_ranges,
        view_units,
        mean_axis[:, :2],
        range_units,
        torch.cat([range_steps, raw_relief.clamp(max=1)], -1),
    )
