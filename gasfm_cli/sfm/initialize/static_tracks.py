"""Tracks that belong to the camera and not to the scene: a bonnet, a logo, dirt, the wall behind a turntable.

They stay at one place in the image while the scene moves. So do distant points on a straight drive, and all points
while the camera rests. So such tracks are only set aside until there is a model, and come back if it explains them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gasfm_cli.geometry.small_matrices import median
from gasfm_cli.runtime.compiled import kernel
from gasfm_cli.scene import Tracks

MIN_VIEWS = 3  # of a track; two observations also coincide by chance
MIN_BACKDROP_TRACKS = 10  # long still tracks in a view, from which its short ones count too
MIN_PAIR_MATCHES = 15  # that are not static, for a pair to stay
STILL_SHARE = 0.8  # of a track's observations, within the inlier threshold of one spot; the rest may be false matches
MOVING = 3.0  # times the inlier threshold: how far a track that plainly moves gets from its middle
MIN_MOVING_TRACKS, MIN_MOVING_SHARE = 10, 0.1  # of a view in which the scene moves
POSE_SLACK = 0.3  # times the inlier threshold: the error of poses that were found without these tracks
MIN_COMPANY = 0.3  # the share of the still tracks that must fit worse, unless a track misses outright
CHANCE = 2.0  # the factor by which a model may fit a track worse than stillness does


@kernel
def _wander(track_start: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """(num_obs,) each observation's distance from the median place of its track."""
    distances, scratch = np.empty(len(xy)), np.empty(len(xy))
    for j in range(len(track_start) - 1):
        first, end = track_start[j], track_start[j + 1]
        for obs in range(first, end):
            distances[obs] = 0.0
        for axis in range(2):
            for obs in range(first, end):
                scratch[obs - first] = xy[obs, axis]
            middle = median(scratch[: end - first])
            for obs in range(first, end):
                distances[obs] += (xy[obs, axis] - middle) ** 2
    return np.sqrt(distances)


def wander_px(tracks: Tracks) -> np.ndarray:
    return _wander(np.append(0, np.cumsum(np.bincount(tracks.track, minlength=tracks.num_tracks))), tracks.xy)


def _per_track(tracks: Tracks, values: np.ndarray) -> np.ndarray:
    return np.bincount(tracks.track, values, tracks.num_tracks)


def _per_view(tracks: Tracks, which: np.ndarray) -> np.ndarray:
    """How many of the tracks in the mask `which` each view sees."""
    return np.bincount(tracks.view, which[tracks.track], tracks.num_views)


def still_tracks(tracks: Tracks, max_error_px: float) -> np.ndarray:
    """A mask (num_tracks,) of those that stand still in views where the scene moves."""
    wander = wander_px(tracks)
    lengths = np.bincount(tracks.track, minlength=tracks.num_tracks)
    stays = (lengths >= 2) & (_per_track(tracks, wander < 0.75 * max_error_px) >= STILL_SHARE * lengths)
    still = stays & (lengths >= MIN_VIEWS)
    if not still.any():
        return still
    moves = ~still & (_per_track(tracks, wander > MOVING * max_error_px) > 0)
    seen = np.bincount(tracks.view, minlength=tracks.num_views)
    scene_moves = _per_view(tracks, moves) >= np.maximum(MIN_MOVING_TRACKS, MIN_MOVING_SHARE * seen)
    still &= _per_track(tracks, scene_moves[tracks.view]) >= STILL_SHARE * lengths
    has_backdrop = scene_moves & (_per_view(tracks, still) >= MIN_BACKDROP_TRACKS)
    return still | (stays & (_per_track(tracks, has_backdrop[tracks.view]) == lengths))


def without_static(tracks: Tracks, static: np.ndarray) -> Tracks:
    """Without the tracks of the mask `static` and their matches. A pair that only these made goes too."""
    rest, pairs = tracks.select(~static[tracks.track]), tracks.pairs
    if pairs is None or not static.any():
        return rest
    keypoints, keypoint_idx = tracks.all_keypoints()
    counts = np.array([len(own) for own in keypoints])
    first_keypoint = np.cumsum(counts) - counts
    is_static = np.zeros(counts.sum(), bool)
    is_static[first_keypoint[tracks.view] + keypoint_idx] = static[tracks.track]
    matches = tuple(
        own[~is_static[own + first_keypoint[views]].any(axis=1)]
        for views, own in zip(pairs.views, pairs.matches, strict=True)
    )
    moving = replace(pairs, matches=matches)
    return replace(rest, pairs=moving.select(moving.strength >= np.minimum(MIN_PAIR_MATCHES, pairs.strength / 2)))


def unexplained(still: Tracks, errors_px: np.ndarray, max_error_px: float) -> np.ndarray:
    """A mask (num_tracks,) of the still tracks that stillness fits better than the model, whose errors these are."""
    posed = ~np.isnan(errors_px)
    by_model, by_stillness = (
        _per_track(still, np.where(posed, np.fmin(errors, max_error_px), 0) ** 2)
        for errors in (errors_px, wander_px(still))
    )
    num_posed = _per_track(still, posed)
    fits_worse = by_model > CHANCE * by_stillness + num_posed * (POSE_SLACK * max_error_px) ** 2
    if fits_worse.sum() >= MIN_COMPANY * np.count_nonzero(num_posed):
        return fits_worse | ((num_posed > 0) & (num_posed < MIN_VIEWS))  # two rays meet by chance, and pull hard
    return fits_worse & (_per_track(still, errors_px > max_error_px) > (1 - STILL_SHARE) * num_posed)
