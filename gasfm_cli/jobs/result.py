"""Solve tracks by the method that a job names, and write what comes of it."""

from __future__ import annotations

import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from gasfm_cli.io.colmap.model_writer import write_model
from gasfm_cli.io.output.destination import REPORT, Destination
from gasfm_cli.io.output.folder import files_in, staged
from gasfm_cli.io.output.projective_model import write_projective
from gasfm_cli.jobs.colors import color_points
from gasfm_cli.jobs.findings import EARLIER_FILES_KEPT, SPACES_IN_TEXT_MODEL
from gasfm_cli.jobs.log import RunLog
from gasfm_cli.jobs.thumbnails import FindPhoto, thumbnails_of
from gasfm_cli.network.predictor import Predictor
from gasfm_cli.paper.projective import ProjectiveModel
from gasfm_cli.runtime.stages import Stages
from gasfm_cli.scene import Tracks
from gasfm_cli.scene.pyramid import Pyramids
from gasfm_cli.sfm.colmap.reconstruction import quiet_colmap
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.options import Job, Options
from gasfm_cli.strategies.describe import describe_projective
from gasfm_cli.strategies.report import Report
from gasfm_cli.strategies.solve import solve_euclidean, solve_projective


@dataclass(frozen=True)
class Result:
    report: Report
    models: list[Model] = field(default_factory=list)  # the main model first; none if it is projective
    projective: ProjectiveModel | None = None


def solve(
    tracks: Tracks,
    options: Options,
    predictor: Predictor,
    stages: Stages,
    find_photo: FindPhoto | None,
    pyramids: Pyramids | None = None,
    drafts: Sequence[Model] = (),
) -> Result:
    with quiet_colmap():
        if options.projective:
            model = solve_projective(tracks, options, predictor, stages)
            report = describe_projective(tracks, model, options)
            return Result(report.with_findings(predictor.findings()), projective=model)
        thumbnails = thumbnails_of(find_photo, tracks) if find_photo else None
        models, report = solve_euclidean(tracks, options, predictor, stages, thumbnails, pyramids, drafts)
    return Result(report.with_findings(predictor.findings()), models)


def _link_or_copy(source: Path | str, target: Path | str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def write_result(result: Result, job: Job, run_log: RunLog, extras: Sequence[Path] = ()) -> Report:
    """The files and folders `extras` go beside the model. They also stay where they are, in case this fails."""
    report = result.report
    stages = run_log.stages
    if job.images:
        with stages("colour"):
            for model in result.models:
                report = report.with_findings(color_points(model, job.images))
    if job.text and (with_spaces := [view.image_id for view in report.views if " " in view.name]):
        report = report.with_findings([SPACES_IN_TEXT_MODEL(with_spaces)])
    destination = Destination(job.out, job.overwrite, places=tuple(extra.name for extra in extras))
    if kept := destination.kept_files():
        report = report.with_findings([EARLIER_FILES_KEPT(names=sorted({file.parts[0] for file in kept}))])
    with staged(destination) as folder:
        with stages("write"):
            if result.projective:
                write_projective(folder, result.projective.cameras, result.projective.points)
            for number, model in enumerate(result.models):
                write_model(model.reconstruction, folder / "components" / str(number) if number else folder, job.text)
            for extra in extras:
                if extra.is_dir():
                    shutil.copytree(extra, folder / extra.name, copy_function=_link_or_copy)
                else:
                    _link_or_copy(extra, folder / extra.name)
        report = replace(report, seconds=stages.summary(), seed=run_log.options["seed"], options=run_log.options)
        cpu_seconds = {name: round(seconds, 4) for name, seconds in stages.cpu_seconds.items()}
        report = replace(report, cpu_seconds=cpu_seconds, cores=run_log.core_meter.sample())
        run_log.finish(report, folder)
        report = replace(report, files=sorted([*files_in(folder), *(file.as_posix() for file in kept)]))
        (folder / REPORT).write_text(report.to_json(), encoding="utf-8")
    return report
