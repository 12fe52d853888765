"""HTML reports: single files that work offline."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from gasfm_cli.evaluation import figures
from gasfm_cli.evaluation.dataset import HEADER, SceneScore, table_rows
from gasfm_cli.evaluation.markup import THIRD, TWO_THIRDS, plot, section, table, write_page
from gasfm_cli.evaluation.model import Scored
from gasfm_cli.evaluation.run_page import run_sections
from gasfm_cli.strategies.report import Report


def write_evaluation_page(path: Path, title: str, scored: Scored) -> None:
    sections = [section("Summary", table(["", "mean", "median", "worst"], scored.evaluation.rows()), THIRD)]
    if comparison := scored.comparison:
        points, colors = figures.points_of(scored.model)
        names = comparison.names
        rotation_errors = comparison.rotation_errors_deg
        position_errors = 100 * comparison.position_errors / comparison.scene_size
        view = figures.comparison_view(
            comparison.similarity.of_points(points), colors, comparison.aligned, names, comparison.reference
        )
        rows = [
            [name, *(("missing", "") if np.isnan(a) else (f"{a:.4f}", f"{b:.4f}"))]
            for name, a, b in zip(names, rotation_errors, position_errors, strict=True)
        ]
        sections = [
            section("Points and cameras, after alignment", plot(view), TWO_THIRDS),
            *sections,
            section("Rotation error per view", plot(figures.bars(rotation_errors, names, "view", "degrees")), THIRD),
            section(
                "Position error per view", plot(figures.bars(position_errors, names, "view", "% of the scene")), THIRD
            ),
            section(
                "Share of image pairs within a pose error",
                plot(figures.recall_curve(comparison.pair_errors_deg)),
                THIRD,
            ),
            section("Views", table(["image", "rotation error (°)", "position error (% of scene)"], rows)),
        ]
    write_page(path, title, sections)


def write_reconstruction_page(path: Path, title: str, folder: Path, report: Report) -> None:
    write_page(path, title, run_sections(folder, report))


def write_dataset_page(path: Path, title: str, scores: list[SceneScore]) -> None:
    names, columns = [score.scene for score in scores], list(zip(*(score.figures() for score in scores), strict=True))
    sections = [section("Inference, and after bundle adjustment (+BA)", table(HEADER, table_rows(scores)))]
    for heading, column, unit in (
        ("Reprojection error", 3, "pixels"),
        ("Rotation error", 4, "degrees"),
        ("Pose AUC at 5°", 6, "AUC"),
    ):
        sections.append(section(heading, plot(figures.bars(columns[column], names, "scene", unit)), THIRD))
    if failures := [[score.scene, score.error] for score in scores if score.error]:
        sections.append(section("Failures", table(["scene", "cause"], failures)))
    write_page(path, title, sections)
