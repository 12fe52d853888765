"""Split a scene into the sets of views that hold together, and solve each."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gasfm_cli.errors import ReconstructionError
from gasfm_cli.geometry.view_graph.covisibility import components
from gasfm_cli.scene import Tracks
from gasfm_cli.sfm.part import Part

ALONE = "it shares no tracks with the other views"
ONLY_PAIRS = (
    "no track spans three views, so nothing carries the scale from pair to pair. Dense matchers give each pair "
    "keypoints of its own: merge those that coincide"
)
MIN_CHAIN_VIEWS = 5  # of fewer, the best pair alone is still a fair part
MIN_LEFTOVER_VIEWS = 3  # of a model made from views that a larger one refused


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
        raise ReconstructionError(ONLY_PAIRS)
    return tracks


def solve_parts(tracks: Tracks, solve: Callable[[Tracks], Part]) -> tuple[list[Part], list[str]]:
    """The parts by falling size, and for each view why it is not in the first (empty if it is).

    Views that one part leaves out get another chance among themselves.
    """
    keypoints, keypoint_idx = tracks.all_keypoints()
    tracks = replace(tracks, keypoints=keypoints, keypoint_idx=keypoint_idx)
    reasons = np.full(tracks.num_views, ALONE, dtype=object)
    pending = [(views, True) for views in _connected(tracks) if len(views) >= 2]
    solved: list[tuple[Part, np.ndarray]] = []
    failures: list[ReconstructionError] = []
    while pending:
        views, first_try = pending.pop(0)
        try:
            part = solve(_with_long_tracks(tracks.of_views(views)))
        except ReconstructionError as error:
            failures.append(error)
            reasons[views] = str(error).split(". ")[0] if first_try else reasons[views]
            continue
        posed = part.poses.registered
        if first_try or posed.sum() >= MIN_LEFTOVER_VIEWS:
            solved.append((part, views[posed]))
        rest = views[~posed]
        reasons[rest] = part.reasons[~posed] if first_try else reasons[rest]
        if len(rest) >= MIN_LEFTOVER_VIEWS:
            left = tracks.of_views(rest)
            pending += [
                (rest[own], False)
                for own in components(left.view, left.track, len(rest))
                if len(own) >= MIN_LEFTOVER_VIEWS
            ]
    if not solved:
        raise failures[0] if failures else ReconstructionError("no two views share a track. Match the images first")
    solved.sort(key=lambda entry: -len(entry[1]))
    for number, (_, views) in enumerate(solved):
        reasons[views] = f"it is in components/{number}, which is not firmly linked to the main model" if number else ""
    return [part for part, _ in solved], reasons.tolist()
