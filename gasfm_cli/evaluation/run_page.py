"""The sections of the page of `gasfm reconstruct`, from top to bottom."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from gasfm_cli.evaluation import figures
from gasfm_cli.evaluation.control_section import control_section
from gasfm_cli.evaluation.marker_section import marker_section
from gasfm_cli.evaluation.markup import (
    FULL,
    HALF,
    MAX_OPEN_ROWS,
    THIRD,
    TWO_THIRDS,
    aside,
    bullets,
    counted,
    folded,
    plot,
    section,
    table,
)
from gasfm_cli.evaluation.model import open_model
from gasfm_cli.evaluation.residual_field import residuals_px
from gasfm_cli.evaluation.residual_section import residual_section
from gasfm_cli.evaluation.verdict_section import left_out_section, verdict_section
from gasfm_cli.io.colmap.model import find_model, read_model, read_model_reference
from gasfm_cli.io.output.projective_model import find_projective
from gasfm_cli.scene import Reference, Tracks
from gasfm_cli.strategies.report import Report, ViewRecord

PerView = Mapping[int, float | None]  # by image id


def _summary(report: Report, width: str) -> str:
    rows = [
        ["method", report.method],
        ["registered views", f"{report.registered} of {report.num_views}"],
        ["points", f"{report.num_points:,}"],
        ["observations", f"{report.num_observations:,}"],
        ["reprojection error (px)", f"{report.mean_error_px:.3f}"],
        *([f"seconds: {stage}", f"{value:.2f}"] for stage, value in report.seconds.items()),
    ]
    return section("Summary", table([], rows), width)


def _doubtful_ids(report: Report) -> set[int]:
    return {image_id for doubt in report.doubts if not doubt.component for image_id in doubt.image_ids}


def _scene(points: np.ndarray, colors: np.ndarray, own: Reference, report: Report) -> str:
    view_idx = {image_id: i for i, image_id in enumerate(own.image_ids.tolist())}
    links = [link for doubt in report.doubts if not doubt.component for link in doubt.links]
    marks = figures.Marks(
        views=np.isin(own.image_ids, list(_doubtful_ids(report))),
        links=[(view_idx[a], view_idx[b]) for a, b in links if a in view_idx and b in view_idx],
    )
    figure = figures.run_view(points, colors, own.poses, own.names, marks)
    if report.control:
        figures.add_control_points(figure, report.control, own.poses)
    cut = f"The first {figures.MAX_LINKS:,} of {len(marks.links):,} links are drawn."
    remark = aside(cut) if len(marks.links) > figures.MAX_LINKS else ""
    return section("Points and cameras", plot(figure) + remark, TWO_THIRDS)


def _bars(report: Report, values: PerView, unit: str) -> str:
    """Over all the input's views, so that the plots line up, and a view that was left out is a gap."""
    doubtful = _doubtful_ids(report)
    figure = figures.bars(
        [values.get(view.image_id) for view in report.views],
        [view.name for view in report.views],
        "view",
        unit,
        doubtful=np.array([view.image_id in doubtful for view in report.views]),
    )
    return plot(figure)


def _percent(share: float | None) -> float | None:
    return None if share is None else 100 * share


def _uncertainty(report: Report) -> list[str]:
    """Of the main model alone: another component's figures are relative to its own cameras."""
    views = [view for view in report.views if view.component == 0 and view.rotation_uncertainty_deg is not None]
    if not views:
        return []
    turn = _bars(report, {view.image_id: view.rotation_uncertainty_deg for view in views}, "degrees")
    shift = _bars(report, {view.image_id: _percent(view.position_uncertainty) for view in views}, "% of that distance")
    meaning = aside("The standard deviation that keypoint noise alone causes. A wrong model can be further off.")
    spread = aside("The standard deviation, as a share of the cameras' RMS distance from their centroid.")
    return [
        section("Rotation uncertainty per view", turn + meaning, HALF),
        section("Position uncertainty per view", shift + spread, HALF),
    ]


def _fit_per_view(report: Report, tracks: Tracks, residuals: np.ndarray) -> list[str]:
    errors = np.linalg.norm(residuals, axis=1)
    usable = np.isfinite(errors)
    counts = np.bincount(tracks.view[usable], minlength=tracks.num_views)
    sums = np.bincount(tracks.view[usable], errors[usable], minlength=tracks.num_views)
    means = np.divide(sums, counts, out=np.full(tracks.num_views, np.nan), where=counts > 0)
    ids = tracks.image_ids.tolist()
    return [
        section(heading, _bars(report, dict(zip(ids, values.tolist(), strict=True)), unit), HALF)
        for heading, values, unit in (
            ("Reprojection error per view", means, "pixels"),
            ("Observations per view", counts, "count"),
        )
    ]


def _views(report: Report) -> str:
    doubtful = {image_id for doubt in report.doubts for image_id in doubt.image_ids}

    def state(view: ViewRecord) -> str:
        if view.component is None:
            return "left out"
        place = f"components/{view.component}" if view.component else "main model"
        return f"{place}, doubtful" if view.image_id in doubtful else place

    def number(value: float | None) -> str:
        return "" if value is None else f"{value:.3g}"

    columns = {
        "image": [view.name for view in report.views],
        "result": [state(view) for view in report.views],
        "pose from": [view.origin or "" for view in report.views],
        "rotation uncertainty (°)": [number(view.rotation_uncertainty_deg) for view in report.views],
        "position uncertainty (%)": [number(_percent(view.position_uncertainty)) for view in report.views],
    }
    filled = {heading: cells for heading, cells in columns.items() if any(cells)}
    html = table(list(filled), list(zip(*filled.values(), strict=True)))
    is_long = len(report.views) > MAX_OPEN_ROWS
    return section("Views", folded(f"All {counted(len(report.views), 'view')}", html) if is_long else html)


def run_sections(folder: Path, report: Report) -> list[str]:
    """`folder` holds the result that `report` describes."""
    remarks = [left_out_section(report), section("Notes", bullets(report.notes)) if report.notes else ""]
    images, model = find_model(folder), open_model(folder)
    if images is None or model is None:
        cause = "A projective result has no poses or lenses" if find_projective(folder) else "The model cannot be read"
        missing = aside(f"{cause}, so this page has no 3D view and no residuals over the image.")
        return [verdict_section(report), _summary(report, FULL), *remarks, section("Plots", missing), _views(report)]
    tracks, own = read_model(images), read_model_reference(images)
    points, colors = figures.points_of(model)  # in the order of their ids, as the tracks are
    residuals = residuals_px(tracks, own.poses, points)
    return [
        verdict_section(report),
        _scene(points, colors, own, report),
        _summary(report, THIRD),
        *remarks,
        control_section(report),
        marker_section(report),
        residual_section(tracks, residuals),
        *_uncertainty(report),
        *_fit_per_view(report, tracks, residuals),
        _views(report),
    ]
