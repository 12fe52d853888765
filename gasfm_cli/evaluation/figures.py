"""The report's plots. Plotly reads a subset of HTML in labels, so every name is escaped."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

import numpy as np
import plotly.graph_objects as go
import pycolmap

from gasfm_cli.scene import Poses
from gasfm_cli.scene.survey import ControlSummary

MAX_POINTS = 40_000
MAX_LINKS = 2_000  # more would only hide the cameras
ESTIMATE, REFERENCE = "#d9480f", "#1971c2"
TRUSTED, DOUBTFUL, LINK = "#1971c2", "#e03131", "#f59f00"
CONTROL_COLORS = {"control": "#2f9e44", "check": "#9c36b5", "rejected": DOUBTFUL}  # by role
_CORNERS = np.array([[-0.7, -0.5, 1], [0.7, -0.5, 1], [0.7, 0.5, 1], [-0.7, 0.5, 1], [0, 0, 0], [np.nan] * 3])
_FRUSTUM = _CORNERS[[4, 0, 1, 4, 2, 3, 4, 5, 1, 2, 5, 3, 0, 5]]


@dataclass(frozen=True, eq=False)
class Marks:
    """The views and image pairs that the report doubts."""

    views: np.ndarray  # (num_views,) bool
    links: list[tuple[int, int]]  # pairs of view indices


def _labels(names: Sequence[str]) -> list[str]:
    return [escape(name, quote=False) for name in names]


def _styled(figure: go.Figure, height: int | None, x: str = "", y: str = "") -> go.Figure:
    margin = {"l": 60, "r": 10, "t": 10, "b": 45} if x or y else dict.fromkeys("lrtb", 0)
    return figure.update_layout(template="plotly_white", height=height, margin=margin, xaxis_title=x, yaxis_title=y)


def _upright(poses: Poses) -> np.ndarray:
    """A rotation for display, after which the cameras' mean up is +z and the first one looks along +y."""
    rotations = poses.rotations[poses.registered]
    up = (
        -rotations[:, 1].mean(axis=0)
        if np.linalg.norm(rotations[:, 1].mean(axis=0)) > 0.3
        else -rotations[:, 2].mean(axis=0) + 1e-9
    )
    up /= np.linalg.norm(up)
    right = rotations[0, 0] - up * (rotations[0, 0] @ up) + 1e-9
    right /= np.linalg.norm(right)
    return np.stack([right, np.cross(up, right), up])


def points_of(model: pycolmap.Reconstruction | None) -> tuple[np.ndarray, np.ndarray]:
    """Positions and colours, both (num_points, 3), in the order of the points' ids."""
    points = [] if model is None else [model.point3D(point_id) for point_id in sorted(model.point3D_ids())]
    return np.array([p.xyz for p in points]).reshape(-1, 3), np.array([p.color for p in points]).reshape(-1, 3)


def _cloud(
    points: np.ndarray, colors: np.ndarray, poses: Poses, display_from_world: np.ndarray
) -> tuple[go.Figure, float]:
    """A 3D figure with the points, without the distant ones, and the size of the scene."""
    figure = go.Figure()
    size = float(np.linalg.norm(np.ptp(poses.centres[poses.registered], axis=0))) or 1.0
    if len(points):
        distance = np.linalg.norm(points - np.median(points, axis=0), axis=1)
        radius = float(np.percentile(distance, 90))
        size = max(size, radius)
        shown = np.random.default_rng(0).permutation(np.flatnonzero(distance <= 2 * radius))[:MAX_POINTS]
        x, y, z = (points[shown] @ display_from_world.T).astype(np.float32).T
        if np.ptp(colors, axis=0).any():
            marker = {"size": 1.5, "color": [f"#{r:02x}{g:02x}{b:02x}" for r, g, b in colors[shown].tolist()]}
        else:
            marker = {"size": 1.5, "color": z, "colorscale": [[0, "#adb5bd"], [1, "#212529"]]}
        figure.add_scatter3d(x=x, y=y, z=z, mode="markers", marker=marker, name="points", hoverinfo="skip")
    hidden, eye = {"visible": False}, {"x": 0.4, "y": -1.15, "z": 1.0}
    scene = {"aspectmode": "data", "xaxis": hidden, "yaxis": hidden, "zaxis": hidden, "camera": {"eye": eye}}
    legend = {"x": 0, "y": 1, "itemsizing": "constant", "orientation": "h"}
    return _styled(figure, None).update_layout(scene=scene, legend=legend), size


def _polylines(corners: np.ndarray, texts: Sequence[str], name: str, color: str, width: float) -> go.Scatter3d:
    """`corners` (num_lines, num_corners, 3) end in NaN, which separates the lines. Each line has a hover text."""
    x, y, z = corners.reshape(-1, 3).T
    text = [label for label in _labels(texts) for _ in range(corners.shape[1])]
    line = {"color": color, "width": width}
    return go.Scatter3d(x=x, y=y, z=z, mode="lines", line=line, name=name, text=text, hoverinfo="text+name")


def _frusta(
    poses: Poses, names: Sequence[str], depth: float, display_from_world: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """The corners and the names of the posed views."""
    views = np.flatnonzero(poses.registered)
    corners = poses.centres[views, None] + depth * _FRUSTUM @ poses.rotations[views]
    return corners @ display_from_world.T, [names[i] for i in views.tolist()]


def comparison_view(
    points: np.ndarray, colors: np.ndarray, poses: Poses, names: Sequence[str], reference: Poses
) -> go.Figure:
    display_from_world = _upright(reference)
    figure, size = _cloud(points, colors, poses, display_from_world)
    figure.add_trace(
        _polylines(*_frusta(reference, names, 0.03 * size, display_from_world), "reference", REFERENCE, width=5)
    )
    return figure.add_trace(
        _polylines(*_frusta(poses, names, 0.034 * size, display_from_world), "estimate", ESTIMATE, width=2.5)
    )


def add_control_points(figure: go.Figure, control: ControlSummary, poses: Poses) -> None:
    """To a `run_view`, each where its marks meet. One without a surveyed height has no place in the report."""
    for role, color in CONTROL_COLORS.items():
        points = [point for point in control.points if point.role == role and None not in point.error]
        if points:
            places = np.array([(point.position, point.error) for point in points], float).sum(axis=1)
            x, y, z = (places @ _upright(poses).T).T
            marker = {"size": 5, "color": color, "symbol": "diamond"}
            labels = _labels([point.label for point in points])
            figure.add_scatter3d(
                x=x, y=y, z=z, mode="markers+text", marker=marker, name=role, text=labels, hoverinfo="text+name"
            )


def run_view(points: np.ndarray, colors: np.ndarray, poses: Poses, names: Sequence[str], marks: Marks) -> go.Figure:
    display_from_world = _upright(poses)
    figure, size = _cloud(points, colors, poses, display_from_world)
    for name, views, color, width in (("views", ~marks.views, TRUSTED, 2.5), ("doubtful", marks.views, DOUBTFUL, 5)):
        if views.any():
            figure.add_trace(
                _polylines(*_frusta(poses.only(views), names, 0.034 * size, display_from_world), name, color, width)
            )
    if links := marks.links[:MAX_LINKS]:
        first, second = (poses.centres @ display_from_world.T)[np.array(links).T]
        middle = (first + second) / 2  # plotly shows hover text only at vertices, and the ends show the views'
        corners = np.stack([first, middle, second, np.full_like(first, np.nan)], axis=1)
        texts = [f"{names[a]} ↔ {names[b]}" for a, b in links]
        figure.add_trace(_polylines(corners, texts, "broken links", LINK, width=3))
    return figure


def bars(
    values: Sequence[float | None] | np.ndarray,
    names: Sequence[str],
    x: str,
    y: str,
    doubtful: np.ndarray | None = None,
) -> go.Figure:
    """With the mask `doubtful`, the bars take the colours of `run_view`."""
    marker: dict[str, object] = {"color": ESTIMATE, "line": {"width": 0}}  # an outline would hide thin bars
    if doubtful is not None:
        marker |= {"color": doubtful.astype(np.uint8), "colorscale": [TRUSTED, DOUBTFUL], "cmin": 0, "cmax": 1}
    numbers = np.arange(1, len(names) + 1)
    bar = go.Bar(x=numbers, y=list(values), hovertext=_labels(names), hoverinfo="text+y", marker=marker)
    return _styled(go.Figure(bar), 240, x, y)


def recall_curve(pair_errors_deg: np.ndarray) -> go.Figure:
    thresholds = np.geomspace(0.001, 10, 200)
    recall = 100 * np.searchsorted(np.sort(pair_errors_deg), thresholds, side="right") / max(len(pair_errors_deg), 1)
    figure = go.Figure(go.Scatter(x=thresholds, y=recall, line_color=ESTIMATE, fill="tozeroy"))
    return (
        _styled(figure, 240, "pose error (°)", "image pairs within (%)")
        .update_xaxes(type="log", dtick=1)
        .update_yaxes(range=[0, 102])
    )
