"""Split a scene into the sets of views that hold together, and solve each."""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gasfm_cli.geometry.view_graph.covisibility import components
from gasfm_cli.scene import Finding, NoModelError, Severity, Tracks
from gasfm_cli.sfm.findings import NO_SHARED_TRACKS, ONLY_PAIRS, OTHER_COMPONENT, SHARED_CAMERA_IN_DOUBT, UNLINKED_VIEW
from gasfm_cli.sfm.image_sizes import solve_with_two_sizes
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.validate.findings import BROKEN_LINKS, WRONG_INTRINSICS

log = logging.getLogger(__name__)

MIN_CHAIN_VIEWS = 5  # of fewer, the best pair alone is still a fair model
MIN_LEFTOVER_VIEWS = 3  # of a model made from views that a larger one left out


def _connected(tracks: Tracks) -> list[np.ndarray]:
    """The sets of views that tracks or frames link."""
    frames = tracks.usable_frames()
    if frames is None or not frames.has_several_cameras:
        return components(tracks.view, tracks.track, tracks.num_views)
    order = np.argsort(frames.frame_ids, kind="stable")
    links = np.append(tracks.track, tracks.num_tracks + frames.frame_ids[order])
    return components(np.append(tracks.view, order), links, tracks.num_views)


def _with_long_tracks(tracks: Tracks) -> Tracks:
    if tracks.num_views >= MIN_CHAIN_VIEWS and np.bincount(tracks.track).max() == 2:
        raise NoModelError(ONLY_PAIRS())
    return tracks


def _leftover_components(tracks: Tracks, views: np.ndarray) -> list[np.ndarray]:
    if len(views) < MIN_LEFTOVER_VIEWS:
        return []
    left = tracks.of_views(views)
    return [views[own] for own in components(left.view, left.track, len(views)) if len(own) >= MIN_LEFTOVER_VIEWS]


def _grouped(tracks: Tracks, reasons: np.ndarray) -> list[Finding]:
    """One finding for each distinct reason, with its views."""
    groups: list[Finding] = []
    image_ids: list[list[int]] = []
    for image_id, reason in zip(tracks.image_ids.tolist(), reasons, strict=True):
        if reason is None:
            continue
        if reason not in groups:
            groups.append(reason)
            image_ids.append([])
        image_ids[groups.index(reason)].append(image_id)
    return [replace(reason, views=tuple(own)) for reason, own in zip(groups, image_ids, strict=True)]


def _shows_wrong_intrinsics(model: Model) -> bool:
    """Intrinsics do not fit a folded model either, so that is no evidence against them."""
    kinds = {finding.kind for finding in model.findings}
    return WRONG_INTRINSICS in kinds and BROKEN_LINKS not in kinds


def _with_shared_doubts(tracks: Tracks, solved: list[tuple[Model, np.ndarray]]) -> list[Model]:
    """A camera that is wrong for one model is wrong for the others, even if their motion cannot show it.

    `solved` has each model with its posed views.
    """
    camera_ids = np.array([camera.camera_id for camera in tracks.cameras])[tracks.camera_idx]
    in_doubt = [
        camera_id for model, views in solved if _shows_wrong_intrinsics(model) for camera_id in camera_ids[views]
    ]
    models = []
    for model, views in solved:
        shared = views[np.isin(camera_ids[views], in_doubt)]
        if len(shared) and not any(finding.kind == WRONG_INTRINSICS for finding in model.findings):
            doubt = SHARED_CAMERA_IN_DOUBT(tracks.image_ids[shared], camera_ids=np.unique(camera_ids[shared]))
            model = model.with_findings(doubt)
        models.append(model)
    return models


def solve_components(tracks: Tracks, solve: Callable[[Tracks], Model]) -> tuple[list[Model], list[Finding]]:
    """The models by falling size, and why each view that is not in the first was left out.

    Views that one model leaves out get another chance among themselves.
    """
    keypoints, keypoint_idx = tracks.all_keypoints()
    tracks = replace(tracks, keypoints=keypoints, keypoint_idx=keypoint_idx)
    reasons = np.full(tracks.num_views, UNLINKED_VIEW(), dtype=object)
    is_tracked = np.isin(np.arange(tracks.num_views), tracks.view[np.bincount(tracks.track)[tracks.track] >= 2])
    pending = deque((views, True) for views in _connected(tracks) if is_tracked[views].any())
    solved: list[tuple[Model, np.ndarray]] = []
    failures: list[NoModelError] = []
    while pending:
        views, is_first_try = pending.popleft()
        log.info("Solving %d %s views.", len(views), "connected" if is_first_try else "left-over")
        try:
            own = _with_long_tracks(tracks.of_views(views))
            model = solve_with_two_sizes(own, solve(own), solve)
        except NoModelError as error:
            log.info("They give no model [%s]. %s", error.finding.code, error.finding.cause)
            failures.append(error)
            if is_first_try:
                reasons[views] = replace(error.finding, kind=replace(error.finding.kind, severity=Severity.LEFT_OUT))
            continue
        posed = model.poses.registered
        if is_first_try or posed.sum() >= MIN_LEFTOVER_VIEWS:
            solved.append((model, views[posed]))
        if is_first_try:
            reasons[views[~posed]] = [kind() for kind in model.checks.reasons[~posed]]
        pending.extend((rest, False) for rest in _leftover_components(tracks, views[~posed]))
    if not solved:
        raise failures[0] if failures else NoModelError(NO_SHARED_TRACKS())
    solved.sort(key=lambda entry: -len(entry[1]))
    for number, (_, views) in enumerate(solved):
        reasons[views] = OTHER_COMPONENT(number=number) if number else None
    return _with_shared_doubts(tracks, solved), _grouped(tracks, reasons)
