"""Join pairwise matches into tracks that never hold two keypoints of one image."""

from __future__ import annotations

import numpy as np

from gasfm_cli.geometry.compiled import kernel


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
