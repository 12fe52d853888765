"""Choose the pairs of photos to match: a bounded number for each photo, in rounds that learn from the last."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import islice

import numpy as np
import pycolmap

from gasfm_cli.frontend.images.catalog import Photo
from gasfm_cli.frontend.matching.matcher import Pair
from gasfm_cli.geometry.neighbours import nearest_within
from gasfm_cli.geometry.view_graph.covisibility import components

log = logging.getLogger(__name__)

NUM_FOLLOWING = 2  # in the order of capture
NUM_SAMPLED = 200  # pairs of following photos, to test an order
NUM_ALIKE = 4  # the most similar photos, along which `places_by_likeness` walks
NUM_NEARBY = 4  # by GPS
NUM_SHORTCUTS = 2  # per photo
NUM_SHORTCUTS_IF_WEAK = 6
STRONG_INLIERS = 40  # a pair with fewer may well be false, and fixes no pose
STRONG_NEIGHBOURS = 2  # a photo with fewer strong pairs is weakly linked

Ranking = Mapping[int, Sequence[int]]  # for each image id the others, the most similar first
Inliers = Mapping[Pair, int]  # of each pair that has been matched


def pair_of(first: int, second: int) -> Pair:
    return (first, second) if first < second else (second, first)


def in_sequence(photos: Sequence[Photo], num_following: int) -> set[Pair]:
    return {
        pair_of(first.image_id, second.image_id)
        for gap in range(1, num_following + 1)
        for first, second in zip(photos, photos[gap:], strict=False)
    }


def nearest_pairs(points: np.ndarray, count: int) -> list[tuple[int, int]]:
    """The indices of each of the `points` and of the `count` that are nearest to it."""
    nearest = nearest_within(points, min(count + 1, len(points))).tolist()
    return [(i, j) for i, row in enumerate(nearest) for j in row if i != j]


def _nearby(photos: Sequence[Photo]) -> set[Pair]:
    """On the ground, since GPS heights drift."""
    located = {photo.image_id: photo.header.position for photo in photos if photo.header.position}
    if len(located) < 2:
        return set()
    ids = list(located)
    on_ellipsoid = np.array([(latitude, longitude, 0.0) for latitude, longitude, _ in located.values()])
    xyz = np.array(pycolmap.GPSTransform(pycolmap.GPSTransformEllipsoid.WGS84).ellipsoid_to_ecef(on_ellipsoid))
    return {pair_of(ids[i], ids[j]) for i, j in nearest_pairs(xyz, NUM_NEARBY)}


def most_similar(ranking: Ranking, count: int) -> set[Pair]:
    return {pair_of(image_id, other) for image_id, others in ranking.items() for other in others[:count]}


def places_by_likeness(ranking: Ranking) -> dict[int, int]:
    """Each image id's place in a breadth-first walk, in which similar photos are near each other."""
    places: dict[int, int] = {}
    for root in ranking:
        queue = [root]
        for image_id in queue:
            if image_id not in places:
                places[image_id] = len(places)
                queue += ranking[image_id][:NUM_ALIKE]
    return places


def capture_orders(photos: Sequence[Photo]) -> list[list[Photo]]:
    """By name, and by each camera's clock, since files get renamed."""
    return [list(photos), sorted(photos, key=lambda photo: (photo.header.device, photo.header.time))]


def sample_of_following(photos: Sequence[Photo]) -> set[Pair]:
    """Of the pairs that this order gives. If they are few, it has them all."""
    pairs = sorted(in_sequence(photos, NUM_FOLLOWING))
    return {pairs[i] for i in np.random.default_rng(0).permutation(len(pairs))[:NUM_SAMPLED].tolist()}


def first_pairs(
    photos: Sequence[Photo], ranking: Ranking, num_similar: int, orders: Iterable[Sequence[Photo]] | None = None
) -> set[Pair]:
    """By default, both `capture_orders` are followed."""
    orders = capture_orders(photos) if orders is None else orders
    following = {pair for order in orders for pair in in_sequence(order, NUM_FOLLOWING)}
    similar = most_similar(ranking, num_similar)
    nearby = _nearby(photos)
    log.info(
        "Chose %d pairs by retrieval (the %d most similar to each photo), %d by order of capture and %d by GPS.",
        len(similar),
        num_similar,
        len(following),
        len(nearby),
    )
    return similar | following | nearby


def outside_own_clip(photos: Iterable[Photo], ranking: Ranking) -> Ranking:
    """The ranking without the other frames of a frame's clip."""
    clip_of = {photo.image_id: photo.frame.clip for photo in photos if photo.frame}
    return {
        image_id: [other for other in others if image_id not in clip_of or clip_of.get(other) != clip_of[image_id]]
        for image_id, others in ranking.items()
    }


def across_clips(photos: Sequence[Photo], ranking: Ranking, num_similar: int) -> set[Pair]:
    """For a mixture of clips and photos: the first pairs, but none of two frames of one clip."""
    return first_pairs([photo for photo in photos if not photo.frame], outside_own_clip(photos, ranking), num_similar)


def untried(image_id: int, others: Iterable[int], inliers: Inliers, count: int) -> list[Pair]:
    """The first `count` pairs of a photo with `others` that have not been matched."""
    pairs = (pair_of(image_id, other) for other in others)
    return list(islice((pair for pair in pairs if pair not in inliers), count))


def _strong_neighbours(inliers: Inliers) -> dict[int, set[int]]:
    neighbours = defaultdict(set)
    for (first, second), count in inliers.items():
        if count >= STRONG_INLIERS:
            neighbours[first].add(second)
            neighbours[second].add(first)
    return neighbours


def shortcuts(ranking: Ranking, inliers: Inliers) -> set[Pair]:
    """Photos that look similar but share no neighbour yet. These close loops, and join the strips of a flight."""
    neighbours = _strong_neighbours(inliers)
    pairs: set[Pair] = set()
    for image_id, others in ranking.items():
        unlinked = (other for other in others if neighbours[image_id].isdisjoint(neighbours[other]))
        is_weak = len(neighbours[image_id]) < STRONG_NEIGHBOURS
        pairs.update(untried(image_id, unlinked, inliers, NUM_SHORTCUTS_IF_WEAK if is_weak else NUM_SHORTCUTS))
    return pairs


def strong_groups(image_ids: Collection[int], inliers: Inliers) -> list[set[int]]:
    """The sets of photos that strong pairs connect, the largest first."""
    ids = np.array(sorted(image_ids))
    strong = np.array([pair for pair, count in inliers.items() if count >= STRONG_INLIERS], np.int64).reshape(-1, 2)
    views = np.searchsorted(ids, strong.ravel())
    groups = components(views, np.arange(len(views)) // 2, len(ids))  # a pair is a track of two views
    return sorted((set(ids[group].tolist()) for group in groups), key=len, reverse=True)


def bridges(groups: Iterable[set[int]], ranking: Ranking, inliers: Inliers, count: int) -> set[Pair]:
    """From each photo of the `groups` to the most similar ones outside its group."""
    return {
        pair
        for group in groups
        for image_id in group & ranking.keys()
        for pair in untried(image_id, (other for other in ranking[image_id] if other not in group), inliers, count)
    }
