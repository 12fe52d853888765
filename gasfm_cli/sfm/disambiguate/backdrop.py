"""Solve a subject that is turned between photos, and not the room behind it, when the camera is held by hand.

The room then moves a little in the image, so its tracks are not static. But a pair that is matched on the room shows
it: the matches hardly move and keep to the margins, while the middle, which other pairs match well, has none. Such
pairs are set aside until there is a model, and come back if it explains them.
"""

from __future__ import annotations

import logging

import numpy as np

from gasfm_cli.geometry.view_graph.track_building import end_to_end, rejoined
from gasfm_cli.scene import Pairs, Tracks
from gasfm_cli.sfm.context import Context
from gasfm_cli.sfm.disambiguate.findings import BACKDROP_PAIRS
from gasfm_cli.sfm.disambiguate.pair_support import FITS, MISFITS, pair_support
from gasfm_cli.sfm.initialize.stage import initialize, with_other_tracks
from gasfm_cli.sfm.model import Model

log = logging.getLogger(__name__)

SAMPLED_MATCHES = 32  # per pair
MAX_MOTION = 0.3  # of a pair's median match, as a share of the image
MIDDLE = 0.5  # of the image's width and height
MIN_SUBJECT_SHARE = 0.15  # of a view's tracked features, for its middle to hold a subject
MAX_MIDDLE_RATIO = 1 / 3  # between the middle's share of a pair's matches and its share of those features
MIN_PARTNERS = 3  # in such pairs, for each of their views: a room links many views, and chance does not


def _in_middle(places: np.ndarray) -> np.ndarray:
    """Of places (..., 2) in shares of the image."""
    return (np.abs(places[..., 0] - 0.5) < MIDDLE / 2) & (np.abs(places[..., 1] - 0.5) < MIDDLE / 2)


def _link_many_views(views: np.ndarray) -> bool:
    """Whether some of the pairs `views` (n, 2) give each of their views enough partners."""
    while len(views):
        has_enough = (np.bincount(views.ravel())[views] >= MIN_PARTNERS).all(axis=1)
        if has_enough.all():
            return True
        views = views[has_enough]
    return False


def _image_sizes(tracks: Tracks) -> np.ndarray:
    return np.array([(camera.width, camera.height) for camera in tracks.cameras])[tracks.camera_idx]


def _sampled_places(tracks: Tracks, pairs: Pairs) -> np.ndarray:
    """(num_pairs, SAMPLED_MATCHES, 2 views, 2 axes) in shares of the images."""
    keypoints, strength = tracks.all_keypoints()[0], pairs.strength
    within_pair = strength[:, None] * np.arange(SAMPLED_MATCHES) // SAMPLED_MATCHES
    sampled = (np.cumsum(strength) - strength)[:, None] + within_pair
    matches = end_to_end(pairs, np.array([len(own) for own in keypoints]))[sampled]
    return np.concatenate(keypoints)[matches] / _image_sizes(tracks)[pairs.views][:, None]


def _subject_shares(tracks: Tracks) -> np.ndarray:
    """(num_views,) the middle's share of the features that are tracked over more than two views."""
    is_long = np.bincount(tracks.track)[tracks.track] > 2
    view = tracks.view[is_long]
    in_middle = np.bincount(view, _in_middle(tracks.xy[is_long] / _image_sizes(tracks)[view]), tracks.num_views)
    return in_middle / np.maximum(np.bincount(view, minlength=tracks.num_views), 1)


def _backdrop_pairs(tracks: Tracks, pairs: Pairs) -> tuple[np.ndarray, np.ndarray] | None:
    """Masks of the pairs that seem to be matched on a backdrop, and of all that may be. None without a backdrop."""
    places = _sampled_places(tracks, pairs)
    hardly_moves = np.median(np.linalg.norm(places[:, :, 0] - places[:, :, 1], axis=2), axis=1) < MAX_MOTION
    middle_share = _in_middle(places).mean(axis=1).max(axis=1)
    subject_share = _subject_shares(tracks)[pairs.views].min(axis=1)
    avoids_subject = (subject_share > MIN_SUBJECT_SHARE) & (middle_share < MAX_MIDDLE_RATIO * subject_share)
    likely = hardly_moves & avoids_subject
    return (likely, hardly_moves) if _link_many_views(pairs.views[likely]) else None


def initialize_without_backdrop(tracks: Tracks, context: Context) -> Model:
    pairs = tracks.pairs
    if pairs is None or not len(pairs.views) or (backdrop := _backdrop_pairs(tracks, pairs)) is None:
        return initialize(tracks, context)
    likely, possible = backdrop
    log.info("Setting aside %d pairs whose matches hardly move, and avoid the middle of the images.", likely.sum())
    model = initialize(rejoined(tracks, pairs.select(~likely)), context)
    fit = pair_support(model, pairs, context.max_error_px).fit
    left_out = (likely & ~(fit >= FITS)) | (possible & (fit < MISFITS))
    log.info("%d pairs whose matches hardly move do not fit the model, and stay out.", left_out.sum())
    if (left_out != likely).any():
        model = with_other_tracks(model, rejoined(model.tracks, pairs.select(~left_out)), context)
    return model.with_findings(BACKDROP_PAIRS(count=left_out.sum())) if left_out.any() else model
