"""Try harder where views are left out or the model is doubtful: more effort for those views, step by step."""

from __future__ import annotations

import logging
import shutil
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from gasfm_cli.errors import ReconstructionError
from gasfm_cli.frontend.database import MatchDatabase
from gasfm_cli.frontend.pairs.selection import strong_groups
from gasfm_cli.frontend.pipeline import MatchingPipeline
from gasfm_cli.frontend.rematching.rematcher import Rematcher
from gasfm_cli.frontend.rematching.steps import STEPS
from gasfm_cli.frontend.workspace import DATABASE
from gasfm_cli.jobs.gaps import WORST_FIRST, left_out_groups, missing_links, prefers_second
from gasfm_cli.jobs.result import Result
from gasfm_cli.sfm.model import Model
from gasfm_cli.strategies.report import status_for

log = logging.getLogger(__name__)

MAX_ROUNDS = 6  # over all steps; each may solve the scene once more
MIN_LEFT_OUT_SHARE = 0.01  # fewer views are not worth solving all the others again
RICH_VIEW_POINTS = 300  # an uncertain view that sees as many lacks parallax, which no further feature gives

Solve = Callable[[MatchDatabase], Result]


@dataclass(frozen=True)
class Attempt:
    """A database and what was made of it. A model refers to its database's keypoints, so the two stay together."""

    database: Path
    outcome: Result | ReconstructionError

    @property
    def rank(self) -> tuple[int, int]:
        """The better status is the better attempt, and then the one with more views."""
        if isinstance(self.outcome, ReconstructionError):
            return (-1, 0)
        return (WORST_FIRST.index(self.outcome.report.status), self.outcome.report.registered)

    @property
    def model(self) -> Model | None:
        """The main one."""
        return self.outcome.models[0] if isinstance(self.outcome, Result) and self.outcome.models else None

    @property
    def is_whole(self) -> bool:
        """Whether it has enough views to be ok, even if it is doubtful."""
        if isinstance(self.outcome, ReconstructionError):
            return False
        return status_for(self.outcome.report.registered, self.outcome.report.num_views) == "ok"

    def summary(self) -> str:
        if isinstance(self.outcome, ReconstructionError):
            return "no model"
        report = self.outcome.report
        return f"{report.status} with {report.registered} of {report.num_views} views"


def _lacking_points(uncertain: set[int], model: Model | None) -> set[int]:
    """The `uncertain` views if most of them see few points, and else none."""
    if not uncertain or model is None:
        return uncertain
    num_points = median(model.reconstruction.image(image_id).num_points3D for image_id in uncertain)
    if num_points < RICH_VIEW_POINTS:
        return uncertain
    log.info("The uncertain views see %d points at the median, so more features would not lift the doubt.", num_points)
    return set()


def _groups_to_link(attempt: Attempt, pipeline: MatchingPipeline) -> list[set[int]]:
    """The image ids that need more links, in groups that already hold together."""
    if isinstance(attempt.outcome, ReconstructionError):
        groups = strong_groups(pipeline.photos, pipeline.inliers)
        return groups if len(groups) > 1 else []  # where all overlap, it is depth that the photos lack
    report = attempt.outcome.report
    is_nearly_whole = report.num_views - report.registered < MIN_LEFT_OUT_SHARE * report.num_views
    groups = [] if is_nearly_whole else left_out_groups(report)
    placed = [view.image_id for view in report.views if view.component == 0]
    doubts = [doubt for doubt in report.doubts if doubt.component == 0]  # more matches do not mend a lens
    unlinked = {image_id for doubt in doubts if doubt.kind == "links" for image_id in doubt.image_ids or placed}
    uncertain = {image_id for doubt in doubts if doubt.kind == "uncertainty" for image_id in doubt.image_ids or placed}
    doubted = unlinked | _lacking_points(uncertain, attempt.model)
    return groups + [{image_id} for image_id in placed if image_id in doubted]


def _attempt(rematcher: Rematcher, folder: Path, solve: Solve) -> Attempt:
    folder.mkdir(parents=True)
    path = folder / DATABASE
    rematcher.write_database(path)
    with closing(MatchDatabase(path)) as database:
        try:
            return Attempt(path, solve(database))
        except ReconstructionError as error:
            return Attempt(path, error)


def _with_loops_closed(
    best: Attempt, rematcher: Rematcher, pipeline: MatchingPipeline, folder: Path, solve: Solve
) -> Attempt:
    """A model that has grown may show loops that the first could not."""
    if best.model is None or not rematcher.close_loops(missing_links(best.model, pipeline.loop_candidates)):
        return best
    closed = _attempt(rematcher, folder, solve)
    if isinstance(best.outcome, Result) and isinstance(closed.outcome, Result):
        return closed if prefers_second(best.outcome.report, closed.outcome.report) else best
    return best


def try_harder(first: Attempt, pipeline: MatchingPipeline, folder: Path, solve: Solve) -> Attempt:
    """The best of `first` and the attempts that follow it, whose databases go into `folder`.

    A step is repeated while the model improves, since the views that it places are new partners for the rest. Then
    the next step takes over. For a model that has nearly all views, the first round that gains nothing is the last.
    """
    shutil.rmtree(folder, ignore_errors=True)  # of a run that was stopped
    rematcher = Rematcher(pipeline)
    steps = list(STEPS)
    best = first
    for number in range(1, MAX_ROUNDS + 1):
        groups = _groups_to_link(best, pipeline)
        if not groups or not steps:
            break
        num_photos = sum(len(group) for group in groups)
        log.info("Trying harder for %d photos, round %d. The best so far: %s.", num_photos, number, best.summary())
        if rematcher.link(steps[0], groups, best.model.reconstruction if best.model else None):
            latest = _attempt(rematcher, folder / str(number), solve)
            is_better = latest.rank > best.rank
            log.info("Round %d gives %s, which is %s.", number, latest.summary(), "kept" if is_better else "no better")
            superseded = best if is_better else latest
            if superseded is not first:
                shutil.rmtree(superseded.database.parent)
            if is_better:
                best = latest
                continue
        if best.is_whole:
            break
        del steps[0]
    return first if best is first else _with_loops_closed(best, rematcher, pipeline, folder / "loops", solve)
