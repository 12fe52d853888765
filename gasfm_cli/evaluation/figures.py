"""The report's plots. Plotly reads a subset of HTML in labels, so every name is escaped."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape

import numpy as np
import plotly.graph_objects as go

from gasfm_cli.scene import Poses

MAX_POINTS = 40_000
ESTIMATE, REFERENCE = "#d9480f", "#1971c2"
_CORNERS = np.array([[-0.7, -0.5, 1], [0.7, -0.5, 1], [0.7, 0.5, 1], [-0.7, 0.5, 1], [0, 0, 0], [np.nan] * 3])
_FRUSTUM = _CORNERS[[4, 0, 1, 4, 2, 3, 4, 5, 1, 2, 5, 3, 0, 5]]


def _styled(figure: go.Figure, height: int, x: str = "", y: str = "") -> go.Figure:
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


def scene_view(
    points: np.ndarray, colors: np.ndarray, poses: Poses, names: Sequence[str], reference: Poses | None
) -> go.Figure:
    turn, centres = _upright(reference or poses), poses.centres[poses.registered]
    figure, size = go.Figure(), float(np.linalg.norm(np.ptp(centres, axis=0))) or 1.0
    if len(points):
        distance = np.linalg.norm(points - np.median(points, axis=0), axis=1)
        shown = np.random.default_rng(0).permutation(np.flatnonzero(distance <= 2 * np.percentile(distance, 90)))[
            :MAX_POINTS
        ]
        (x, y, z), size = (points[shown] @ turn.T).astype(np.float32).T, max(size, float(np.percentile(distance, 90)))
        if np.ptp(colors, axis=0).any():
            marker = {"size": 1.5, "color": [f"#{r:02x}{g:02x}{b:02x}" for r, g, b in colors[shown].tolist()]}
        else:
            marker = {"size": 1.5, "color": z, "colorscale": [[0, "#adb5bd"], [1, "#212529"]]}
        figure.add_scatter3d(x=x, y=y, z=z, mode="markers", marker=marker, name="points", hoverinfo="skip")
    for label, own, color, width in (("reference", reference, REFERENCE, 5), ("estimate", poses, ESTIMATE, 2.5)):
        if own is not None:
            views = np.flatnonzero(own.registered)
            reach = size * (0.03 if label == "reference" else 0.034)
            x, y, z = ((own.centres[views, None] + reach * _FRUSTUM @ own.rotations[views]).reshape(-1, 3) @ turn.T).T
            text = np.repeat([escape(names[i], quote=False) for i in views.tolist()], len(_FRUSTUM)).tolist()
            line = {"color": color, "width": width}
            figure.add_scatter3d(x=x, y=y, z=z, mode="lines", line=line, name=label, text=text, hoverinfo="text+name")
    hidden, eye = {"visible": False}, {"x": 0.4, "y": -1.15, "z": 1.0}
    scene = {"aspectmode": "data", "xaxis": hidden, "yaxis": hidden, "zaxis": hidden, "camera": {"eye": eye}}
    return _styled(figure, 520).update_layout(scene=scene, legend={"x": 0, "y": 1, "itemsizing": "constant"})


def bars(values: Sequence[float | None] | np.ndarray, names: Sequence[str], x: str, y: str) -> go.Figure:
    text = [escape(name, quote=False) for name in names]
    bar = go.Bar(
        x=np.arange(1, len(names) + 1), y=list(values), hovertext=text, hoverinfo="text+y", marker_color=ESTIMATE
    )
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
