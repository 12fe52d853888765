"""HTML reports: single files that work offline."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from pathlib import Path

import numpy as np
import plotly.graph_objects as go
import pycolmap
from plotly.offline import get_plotlyjs

from gasfm_cli.evaluation import figures
from gasfm_cli.evaluation.dataset import HEADER, SceneScore, table_rows
from gasfm_cli.evaluation.model import Scored, open_model
from gasfm_cli.formats.atomic import write_file
from gasfm_cli.formats.detect import read_reference
from gasfm_cli.reconstruction.report import Report

_STYLE = """
body { font: 15px system-ui, sans-serif; color: #212529; max-width: 1280px; margin: 1.2rem auto; padding: 0 1rem }
h1 { font-size: 1.35rem; overflow-wrap: anywhere } h2 { font-size: 1rem; margin: .8rem 0 .3rem }
main { display: grid; grid-template-columns: repeat(3, minmax(0, 1fr)); gap: .3rem 1.5rem }
.span2 { grid-column: span 2 } .span3 { grid-column: span 3 }
@media (max-width: 800px) { main { display: block } }
table { font-size: 13px; border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .35rem .5rem; border-bottom: 1px solid #dee2e6; text-align: right }
th:first-child, td:first-child { text-align: left; overflow-wrap: anywhere }
"""
Section = tuple[str, str, int]  # heading, HTML, columns


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return f"<table>{line('th', header)}{''.join(line('td', row) for row in rows)}</table>"


def _plot(figure: go.Figure) -> str:
    return str(figure.to_html(full_html=False, include_plotlyjs=False, config={"displayModeBar": False}))


def _write(path: Path, title: str, sections: Sequence[Section]) -> None:
    body = "".join(
        f'<section class="span{span}"><h2>{escape(heading)}</h2>{html}</section>' for heading, html, span in sections
    )
    page = (
        '<!doctype html><html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f'<meta name="gasfm-page-version" content="1"><title>{escape(title)}</title><style>{_STYLE}</style>'
        f"<script>{get_plotlyjs()}</script></head><body><h1>{escape(title)}</h1><main>{body}</main></body></html>"
    )
    write_file(path, page.encode(errors="backslashreplace"))


def _points(model: pycolmap.Reconstruction | None) -> tuple[np.ndarray, np.ndarray]:
    points = [] if model is None else list(model.points3D.values())
    return np.array([p.xyz for p in points]).reshape(-1, 3), np.array([p.color for p in points]).reshape(-1, 3)


def write_evaluation_page(path: Path, title: str, scored: Scored) -> None:
    sections = [("Summary", _table(["", "mean", "median", "worst"], scored.evaluation.rows()), 1)]
    if comparison := scored.comparison:
        (points, colors), names, turn = _points(scored.model), comparison.names, comparison.rotation_errors_deg
        shift = 100 * comparison.position_errors / comparison.scene_size
        view = figures.scene_view(
            comparison.similarity.of_points(points), colors, comparison.aligned, names, comparison.reference
        )
        rows = [
            [name, *(("missing", "") if np.isnan(a) else (f"{a:.4f}", f"{b:.4f}"))]
            for name, a, b in zip(names, turn, shift, strict=True)
        ]
        sections = [
            ("Points and cameras, after alignment", _plot(view), 2),
            *sections,
            ("Rotation error per view", _plot(figures.bars(turn, names, "view", "degrees")), 1),
            ("Position error per view", _plot(figures.bars(shift, names, "view", "% of the scene")), 1),
            ("Recall", _plot(figures.recall_curve(comparison.pair_errors_deg)), 1),
            ("Views", _table(["image", "rotation error (°)", "position error (% of scene)"], rows), 3),
        ]
    _write(path, title, sections)


def _view_errors(model: pycolmap.Reconstruction, image_id: int) -> tuple[int, float]:
    """An image's number of observations, and their mean reprojection error."""
    image = model.image(image_id)
    seen = image.get_observation_points2D()
    if not len(seen):
        return 0, np.nan
    local = image.cam_from_world() * np.array([model.point3D(point.point3D_id).xyz for point in seen])
    projected = np.asarray(model.camera(image.camera_id).img_from_cam(local))
    return len(seen), float(np.linalg.norm(projected - [point.xy for point in seen], axis=1).mean())


def write_reconstruction_page(path: Path, title: str, folder: Path, report: Report) -> None:
    summary = [
        ["status", report.status],
        ["registered views", f"{report.registered} of {report.num_views}"],
        ["points", f"{report.num_points:,}"],
        ["observations", f"{report.num_observations:,}"],
        ["reprojection error (px)", f"{report.mean_error_px:.3f}"],
        *([f"seconds: {stage}", f"{value:.2f}"] for stage, value in report.seconds.items()),
    ]
    remarks = "".join(f"<p>{escape(remark)}</p>" for remark in report.warnings + report.notes)
    sections = [("Summary", _table(["", ""], summary) + remarks, 1)]
    if (model := open_model(folder)) is not None:
        own = read_reference(folder)
        counts, errors = zip(*(_view_errors(model, image_id) for image_id in own.image_ids.tolist()), strict=True)
        sections = [
            ("Points and cameras", _plot(figures.scene_view(*_points(model), own.poses, own.names, None)), 2),
            *sections,
            ("Reprojection error per view", _plot(figures.bars(errors, own.names, "view", "pixels")), 2),
            ("Observations per view", _plot(figures.bars(counts, own.names, "view", "count")), 1),
        ]
    rows = [[view.name, view.origin or "", view.reason or ""] for view in report.views]
    _write(path, title, [*sections, ("Views", _table(["image", "pose from", "left out because"], rows), 3)])


def write_dataset_page(path: Path, title: str, scores: list[SceneScore]) -> None:
    names, columns = [score.scene for score in scores], list(zip(*(score.figures() for score in scores), strict=True))
    sections = [("Inference, and after bundle adjustment (+BA)", _table(HEADER, table_rows(scores)), 3)]
    for heading, column, unit in (
        ("Reprojection error", 3, "pixels"),
        ("Rotation error", 4, "degrees"),
        ("Pose AUC at 5°", 6, "AUC"),
    ):
        sections.append((heading, _plot(figures.bars(columns[column], names, "scene", unit)), 1))
    if failures := [[score.scene, score.error] for score in scores if score.error]:
        sections.append(("Failures", _table(["scene", "cause"], failures), 3))
    _write(path, title, sections)
