"""Ways in which real inputs go wrong, each applied to a generated scene."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy.random import Generator

from gasfm_cli.geometry.view_graph.track_building import rejoined
from gasfm_cli.io.base.cameras import guessed_camera, size_around
from gasfm_cli.scene import Pairs, Tracks
from gasfm_cli.training.generator import GeneratedScene

NOISE_PX = 0.4  # of the observations that a fault adds
MIN_MATCHES = 15  # of a verified pair


def _size(tracks: Tracks) -> np.ndarray:
    return np.array([tracks.cameras[0].width, tracks.cameras[0].height])


def _guessed(tracks: Tracks, size: np.ndarray | None = None) -> Tracks:
    """With the camera that COLMAP would guess: one for all images, or one each if the true ones differ."""
    width, height = (_size(tracks) if size is None else size).tolist()
    count = tracks.num_views if len(tracks.cameras) > 1 else 1
    cameras = tuple(guessed_camera(i + 1, width, height) for i in range(count))
    return replace(tracks, cameras=cameras, camera_idx=np.arange(tracks.num_views) % count)


def _with_more(tracks: Tracks, view: np.ndarray, track: np.ndarray, xy: np.ndarray) -> Tracks:
    """With further tracks, numbered from 0 and ordered."""
    return replace(
        tracks,
        view=np.append(tracks.view, view),
        track=np.append(tracks.track, tracks.num_tracks + track),
        xy=np.vstack([tracks.xy, xy]),
        num_tracks=tracks.num_tracks + int(track.max(initial=-1)) + 1,
    )


def as_matched(tracks: Tracks, looks_like: np.ndarray | None = None) -> Tracks:
    """As a database has them. Tracks with one value in `looks_like` get matched too, where that outvotes the truth."""
    keypoints, keypoint_idx = tracks.all_keypoints()
    obs = [np.flatnonzero(tracks.view == view_idx) for view_idx in range(tracks.num_views)]
    looks = tracks.track if looks_like is None else looks_like[tracks.track]
    found = []
    for a, b in combinations(range(tracks.num_views), 2):
        _, i, j = np.intersect1d(tracks.track[obs[a]], tracks.track[obs[b]], return_indices=True)
        _, k, m = np.intersect1d(looks[obs[a]], looks[obs[b]], return_indices=True)
        false = tracks.track[obs[a][k]] != tracks.track[obs[b][m]]
        i, j = (k[false], m[false]) if false.sum() > len(i) else (i, j)
        if len(i) >= MIN_MATCHES:
            found.append(((a, b), np.column_stack([keypoint_idx[obs[a][i]], keypoint_idx[obs[b][j]]])))
    found.sort(key=lambda pair: -len(pair[1]))
    views, matches = zip(*found, strict=True)
    pairs = Pairs(np.array(views), matches, np.full((len(found), 3, 3), np.nan))
    return rejoined(replace(tracks, keypoints=keypoints, keypoint_idx=keypoint_idx), pairs)


def none(scene: GeneratedScene, _: Generator) -> Tracks:
    return scene.tracks


def guessed_focal(scene: GeneratedScene, _: Generator) -> Tracks:
    return as_matched(_guessed(scene.tracks))


def wrong_known_focal(scene: GeneratedScene, rng: Generator) -> Tracks:
    factor = rng.uniform(1.15, 1.6) ** rng.choice([-1, 1])
    scale = np.array([factor, factor, 1, 1])
    return replace(
        scene.tracks, cameras=tuple(replace(c, params=tuple(scale * c.params)) for c in scene.tracks.cameras)
    )


def _distorted(tracks: Tracks, rng: Generator) -> Tracks:
    centre = _size(tracks) / 2
    squares = np.square(tracks.xy - centre).sum(axis=1, keepdims=True) / (centre @ centre)
    bend = 1 - rng.uniform(0.02, 0.12) * squares + rng.uniform(0, 0.03) * squares**2
    return replace(tracks, xy=centre + (tracks.xy - centre) * bend)


def distortion(scene: GeneratedScene, rng: Generator) -> Tracks:
    return _guessed(_distorted(scene.tracks, rng))


def distortion_denied(scene: GeneratedScene, rng: Generator) -> Tracks:
    return _distorted(scene.tracks, rng)


def zoom(scene: GeneratedScene, rng: Generator) -> Tracks:
    tracks, centre = scene.tracks, _size(scene.tracks) / 2
    factors = np.geomspace(rng.uniform(0.55, 0.95), 1, tracks.num_views)[tracks.view, None]
    return _guessed(replace(tracks, xy=centre + (tracks.xy - centre) * factors, cameras=tracks.cameras[:1]))


def crop(scene: GeneratedScene, rng: Generator) -> Tracks:
    tracks = scene.tracks
    corner = (_size(tracks) * rng.uniform(0, 0.2, 2)).round().astype(int)
    inside = tracks.select((tracks.xy > corner).all(axis=1))
    return _guessed(replace(inside, xy=inside.xy - corner), _size(tracks) - corner)


def _mixed(tracks: Tracks, odd: np.ndarray, odd_xy: np.ndarray) -> Tracks:
    """As a table has them, which says nothing of the images' sizes."""
    xy = np.where(odd[tracks.view, None], odd_xy, tracks.xy)
    return _guessed(replace(tracks, xy=xy, cameras=tracks.cameras[:1]), np.array(size_around(xy)))


def some_reduced(scene: GeneratedScene, rng: Generator) -> Tracks:
    odd = rng.random(scene.tracks.num_views) < rng.uniform(0.1, 0.5)
    return _mixed(scene.tracks, odd, scene.tracks.xy * rng.uniform(0.5, 0.9))


def some_turned(scene: GeneratedScene, rng: Generator) -> Tracks:
    """Turns the scene's true poses with the images."""
    tracks, odd = scene.tracks, rng.random(scene.tracks.num_views) < rng.uniform(0.1, 0.5)
    scene.poses.rotations[odd] = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]]) @ scene.poses.rotations[odd]
    return _mixed(tracks, odd, np.column_stack([_size(tracks)[1] - tracks.xy[:, 1], tracks.xy[:, 0]]))


def bonnet(scene: GeneratedScene, rng: Generator) -> Tracks:
    """Tracks that stay in place: along the bottom, or all over the image as behind a turntable."""
    tracks, count = scene.tracks, int(rng.integers(20, 250))
    places = rng.uniform((0, rng.choice([0.0, 0.85])), 1, (count, 2)) * _size(tracks)
    track, view = np.nonzero(rng.random((count, tracks.num_views)) < rng.uniform(0.5, 0.95))
    tracks = _with_more(tracks, view, track, places[track] + rng.normal(0, NOISE_PX, (len(view), 2)))
    return _guessed(tracks) if rng.random() < 0.5 else tracks


def outliers(scene: GeneratedScene, rng: Generator) -> Tracks:
    tracks = scene.tracks
    wrong = rng.random((tracks.num_obs, 1)) < rng.uniform(0.05, 0.25)
    tracks = replace(tracks, xy=np.where(wrong, rng.uniform(0, _size(tracks), tracks.xy.shape), tracks.xy))
    return _guessed(tracks) if rng.random() < 0.5 else tracks


def few_tracks(scene: GeneratedScene, rng: Generator) -> Tracks:
    return scene.tracks.select((rng.random(scene.tracks.num_tracks) < rng.uniform(0.08, 0.3))[scene.tracks.track])


def only_pairs(scene: GeneratedScene, _: Generator) -> Tracks:
    """Each link of a track is a track of its own, as a dense matcher leaves them."""
    tracks = scene.tracks
    first = np.flatnonzero(np.diff(tracks.track) == 0)
    obs = np.column_stack([first, first + 1]).ravel()
    return replace(
        tracks, view=tracks.view[obs], track=np.arange(len(obs)) // 2, xy=tracks.xy[obs], num_tracks=len(first)
    )


def repeated_object(scene: GeneratedScene, rng: Generator) -> Tracks:
    """What one view sees in its middle stands a second time before the view that has least in common with it."""
    tracks, poses, size = scene.tracks, scene.poses, _size(scene.tracks)
    source = int(rng.integers(tracks.num_views))
    own = tracks.view == source
    shared = np.bincount(tracks.view[np.isin(tracks.track, tracks.track[own])], minlength=tracks.num_views)
    target = int(shared.argmin())
    off_centre = np.abs(tracks.xy[own, 0] - np.median(tracks.xy[own, 0]))
    original = tracks.track[own][off_centre < np.quantile(off_centre, rng.uniform(0.4, 0.75))]
    local = (scene.points[original] - poses.centres[source]) @ poses.rotations[source].T
    local += rng.normal(0, 0.04, 3) * np.median(local[:, 2])
    copies = local @ poses.rotations[target] + poses.centres[target]
    towards = copies[:, None] - poses.centres  # (num_copies, num_views, 3)
    seen_from = np.einsum("vab,nvb->nva", poses.rotations, towards)
    xy = seen_from[..., :2] / seen_from[..., 2:] * scene.rays.focal_px[:, None] + size / 2
    towards /= np.linalg.norm(towards, axis=2, keepdims=True)
    visible = (seen_from[..., 2] > 0) & (xy > 0).all(axis=2) & (xy < size).all(axis=2)
    visible &= (towards * towards[:, target, None]).sum(axis=2) > np.cos(np.radians(25))
    visible &= (rng.random(visible.shape) < 0.85) & (shared < len(original) / 4)
    track, view = np.nonzero(visible)
    doubled = _with_more(tracks, view, track, xy[track, view] + rng.normal(0, NOISE_PX, (len(view), 2)))
    return as_matched(_guessed(doubled), np.append(np.arange(tracks.num_tracks), original))


def repeated_and_shuffled(scene: GeneratedScene, rng: Generator) -> Tracks:
    tracks = repeated_object(scene, rng)
    return replace(tracks, names=tuple(tracks.names[i] for i in rng.permutation(tracks.num_views)))


FAULTS: dict[str, Callable[[GeneratedScene, Generator], Tracks]] = {
    fault.__name__.replace("_", " "): fault
    for fault in (
        none,
        guessed_focal,
        wrong_known_focal,
        distortion,
        distortion_denied,
        zoom,
        crop,
        some_reduced,
        bonnet,
        outliers,
        few_tracks,
        only_pairs,
        repeated_object,
        repeated_and_shuffled,
        some_turned,
    )
}
