"""What a model shows to be missing from the matches: views that it left out, and links that it lacks.

Once those are matched, `prefers_second` chooses between that model and the next.
"""

from __future__ import annotations

import logging
from collections.abc import Collection, Sequence

import numpy as np

from gasfm_cli.frontend.matching.matcher import Pair
from gasfm_cli.frontend.pairs.selection import nearest_pairs, pair_of
from gasfm_cli.geometry.camera.projection import SPHERE
from gasfm_cli.scene import Severity, Tracks
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.validate.findings import UNCERTAIN_POSES
from gasfm_cli.strategies.report import Report

log = logging.getLogger(__name__)

NUM_CLOSEST = 6  # the views that each should share tracks with
NUM_CLOSEST_FRAMES = 16  # in a video, where about ten of them are just the keyframes before and after
MIN_SHARED_TRACKS = 15
MAX_TURN_DEG = 45.0  # between views that can be matched; an open loop drifts by far less
DRIFT = 0.1  # of the way between two frames, by which an open loop may miss its start
WORST_FIRST = ("doubtful", "partial", "ok")


def left_out_groups(report: Report) -> list[set[int]]:
    """The image ids of each further model, and of each view that is in none."""
    models = [{view.image_id for view in report.views if view.component == i} for i in range(1, len(report.components))]
    return models + [{view.image_id} for view in report.views if view.component is None]


def left_out_of_drafts(tracks: Tracks, drafts: Sequence[Model]) -> list[set[int]]:
    """As `left_out_groups`, for models that have no report yet."""
    posed = [set(draft.tracks.image_ids[draft.poses.registered].tolist()) for draft in drafts]
    in_none = set(tracks.image_ids.tolist()).difference(*posed)
    return posed[1:] + [{image_id} for image_id in sorted(in_none)]


def _median_depth(model: Model, view_idx: int, centre: np.ndarray) -> float:
    """The median distance from a view to what it sees."""
    points = model.points_of(view_idx)[1]
    return float(np.median(np.linalg.norm(points - centre, axis=1))) if len(points) else 0.0


def _viewing_directions(model: Model) -> np.ndarray:
    """(num_views, 3). Panoramas see all round however they are turned, so they all count as facing one way."""
    is_spherical = model.intrinsics.kind[model.intrinsics.of_view] == SPHERE
    return np.where(is_spherical[:, None], [0, 0, 1.0], model.poses.rotations[:, 2])


def _share_few_tracks(model: Model, pairs: list[Pair]) -> set[Pair]:
    view_of = {image_id: view for view, image_id in enumerate(model.tracks.image_ids.tolist())}
    return {
        (first, second)
        for first, second in pairs
        if len(model.observations.pair(view_of[first], view_of[second])[0]) < MIN_SHARED_TRACKS
    }


def missing_links(model: Model, loop_candidates: Collection[Pair]) -> set[Pair]:
    """Pairs that look at one place from about the same side, yet share next to no tracks: a loop that is open.

    `loop_candidates` are frames of a video that may show one place, or two that look alike. The model tells which.
    """
    views = np.flatnonzero(model.poses.registered).tolist()
    image_ids = model.tracks.image_ids[views].tolist()
    centres = model.poses.centres[views]
    directions = _viewing_directions(model)[views]
    depths = np.array([_median_depth(model, view_idx, centre) for view_idx, centre in zip(views, centres, strict=True)])
    targets = centres + depths[:, None] * directions
    sight_lines = np.hstack([centres, targets])  # (num_posed, 6) where each view is, and what it looks at
    travelled = np.cumsum(np.linalg.norm(np.diff(centres, axis=0, prepend=centres[:1]), axis=1))

    def may_overlap(i: int, j: int, drift: float) -> bool:
        reach = depths[i] + drift * abs(travelled[i] - travelled[j])
        is_parallel = directions[i] @ directions[j] > np.cos(np.radians(MAX_TURN_DEG))
        return bool(is_parallel and np.linalg.norm(sight_lines[i] - sight_lines[j]) < reach)

    index = {image_id: i for i, image_id in enumerate(image_ids)}
    closest = nearest_pairs(sight_lines, NUM_CLOSEST_FRAMES if loop_candidates else NUM_CLOSEST)
    pairs = {pair_of(image_ids[i], image_ids[j]) for i, j in closest if may_overlap(i, j, drift=0)}
    posed = [(first, second) for first, second in loop_candidates if first in index and second in index]
    pairs |= {(first, second) for first, second in posed if may_overlap(index[first], index[second], drift=DRIFT)}
    return _share_few_tracks(model, sorted(pairs))


def supersedes_draft(second: Report, draft: Model) -> bool:
    """Whether the first model need not be finished, since it could not be the better one.

    With fewer matches its poses would be no more certain. Any other doubt may come from a loop that was closed falsely.
    """
    doubts = {finding.code for finding in second.findings if finding.severity == Severity.DOUBT}
    is_no_worse = second.registered >= draft.num_registered and doubts <= {UNCERTAIN_POSES.code}
    if second.status != "ok" and not is_no_worse:
        return False
    log.info(
        "Kept the second model, which is %s with %d views. The first had %d, and was not refined.",
        second.status,
        second.registered,
        draft.num_registered,
    )
    return True


def prefers_second(first: Report, second: Report) -> bool:
    """Whether the model that was made after matching again should replace the first."""
    if first.status != second.status:
        second_wins = WORST_FIRST.index(second.status) > WORST_FIRST.index(first.status)
        why = "its status is better"
    elif first.status != "ok" and first.registered != second.registered:
        second_wins = second.registered > first.registered
        why = "it has more views"
    else:  # between models that are both ok, a closed loop is worth more than the last view or two
        second_wins = True
        why = "it has the same status and rests on more matches"
    log.info(
        "Kept the %s model, since %s. The first is %s with %d views, and the second %s with %d.",
        "second" if second_wins else "first",
        why,
        first.status,
        first.registered,
        second.status,
        second.registered,
    )
    return second_wins
