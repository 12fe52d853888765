"""Join pairwise matches into tracks that never hold two keypoints of one image."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gasfm_cli.geometry.rays import group_by, without_gaps
from gasfm_cli.runtime.compiled import kernel
from gasfm_cli.scene import Pairs, Tracks


@kernel
def join_matches(matches: np.ndarray, view_of_keypoint: np.ndarray, num_views: int) -> tuple[np.ndarray, int]:
    """A track id for each keypoint (-1 for none), and the number of matches refused.

    Matches count in the order given. One that would make a track contradict itself is refused,
    which splits the track at its weakest link.
    """
    track, following = np.empty(len(view_of_keypoint), np.int64), np.empty(len(view_of_keypoint), np.int64)
    for keypoint in range(len(track)):
        track[keypoint] = following[keypoint] = keypoint  # each track is a ring
    size, stamp, refused = np.ones(len(track), np.int64), np.full(num_views, -1), 0
    for match in range(len(matches)):
        a, b = track[matches[match, 0]], track[matches[match, 1]]
        if a == b:
            continue
        a, b = (a, b) if size[a] >= size[b] else (b, a)
        keypoint, clash = a, False
        for _ in range(size[a]):
            stamp[view_of_keypoint[keypoint]], keypoint = match, following[keypoint]
        keypoint = b
        for _ in range(size[b]):
            clash, keypoint = clash or stamp[view_of_keypoint[keypoint]] == match, following[keypoint]
        if clash:
            refused += 1
            continue
        for _ in range(size[b]):
            track[keypoint], keypoint = a, following[keypoint]
        following[a], following[b], size[a] = following[b], following[a], size[a] + size[b]
    for keypoint in range(len(track)):
        if size[track[keypoint]] < 2:
            track[keypoint] = -1
    return track, refused


def end_to_end(pairs: Pairs, num_keypoints: np.ndarray) -> np.ndarray:
    """All matches (num_matches, 2), as indices into the views' keypoints laid end to end."""
    first_keypoint = np.cumsum(num_keypoints) - num_keypoints
    matches = np.concatenate([np.zeros((0, 2), np.int64), *pairs.matches], dtype=np.int64)
    return matches + np.repeat(first_keypoint[pairs.views], pairs.strength, axis=0)


def join_pairs(pairs: Pairs, num_keypoints: np.ndarray) -> tuple[np.ndarray, int]:
    """`join_matches` for the views' keypoints laid end to end."""
    view_of_keypoint = np.repeat(np.arange(len(num_keypoints)), num_keypoints)
    return join_matches(end_to_end(pairs, num_keypoints), view_of_keypoint, len(num_keypoints))


def rejoined(tracks: Tracks, pairs: Pairs) -> Tracks:
    """The same keypoints, in the tracks that `pairs` make of them."""
    keypoints = tracks.all_keypoints()[0]
    counts = np.array([len(own) for own in keypoints])
    track_of_keypoint = join_pairs(pairs, counts)[0]
    used = np.flatnonzero(track_of_keypoint >= 0)
    track, num_tracks = without_gaps(track_of_keypoint[used])
    order = group_by(track, num_tracks)[1]
    used, view = used[order], np.repeat(np.arange(len(counts)), counts)[used[order]]
    return replace(
        tracks,
        view=view,
        track=track[order],
        xy=np.concatenate(keypoints).take(used, axis=0),
        num_tracks=num_tracks,
        keypoint_idx=used - (np.cumsum(counts) - counts)[view],
        pairs=pairs,
    )
