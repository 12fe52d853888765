"""Choose the pairs to match again: a bounded number, around the photos that need more links."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import islice

from gasfm_cli.frontend.matching.matcher import Pair
from gasfm_cli.frontend.pairs.selection import Inliers, Ranking, pair_of

MAX_PHOTOS = 60  # that get more links in one round
NUM_LINKED = 4  # of the photos that one is verified with, outside its group, and as many inside
NUM_SIMILAR = 3  # by retrieval, outside its group
NUM_IN_SEQUENCE = 2  # before it, and as many after
NUM_SECOND_HAND = 2  # of the neighbours of its best partner
NUM_SUPPORTING = 2  # pairs of a partner, which make points of its new features


def verified_neighbours(inliers: Inliers) -> dict[int, list[int]]:
    """The photos that each is verified with, the strongest first."""
    neighbours = defaultdict(list)
    for first, second in sorted(inliers, key=lambda pair: (-inliers[pair], pair)):
        if inliers[first, second]:
            neighbours[first].append(second)
            neighbours[second].append(first)
    return neighbours


def _most_promising(group_of: Mapping[int, set[int]], inliers: Inliers) -> list[int]:
    """The photos with the most inliers outside their group, since those are the nearest to being placed."""
    outside = dict.fromkeys(sorted(group_of), 0)
    for pair, count in inliers.items():
        for own, other in (pair, pair[::-1]):
            if own in group_of and other not in group_of[own]:
                outside[own] += count
    return sorted(outside, key=lambda image_id: -outside[image_id])[:MAX_PHOTOS]


def pairs_around(
    groups: Collection[set[int]], sequence: Sequence[int], ranking: Ranking, inliers: Inliers
) -> set[Pair]:
    """The pairs that may link each of the `groups` to other photos. `sequence` has all image ids, in order."""
    group_of = {image_id: group for group in groups for image_id in group}
    neighbours = verified_neighbours(inliers)
    place = {image_id: i for i, image_id in enumerate(sequence)}
    pairs: set[Pair] = set()
    for image_id in _most_promising(group_of, inliers):
        group = group_of[image_id]
        outside = [other for other in neighbours[image_id] if other not in group]
        inside = [other for other in neighbours[image_id] if other in group]
        similar = [other for other in ranking.get(image_id, ()) if other not in group and other not in outside]
        partners = {*outside[:NUM_LINKED], *inside[:NUM_LINKED], *similar[:NUM_SIMILAR]}
        partners.update(sequence[max(place[image_id] - NUM_IN_SEQUENCE, 0) : place[image_id] + NUM_IN_SEQUENCE + 1])
        if outside:
            partners.update(neighbours[outside[0]][:NUM_SECOND_HAND])
        pairs.update(pair_of(image_id, other) for other in partners - {image_id})
    return pairs


def supporting_pairs(linked: Collection[int], inliers: Inliers, available: Collection[int]) -> set[Pair]:
    """A photo is placed by points, so a partner's new features must also be matched with the partner's neighbours."""
    neighbours = verified_neighbours(inliers)
    return {
        pair_of(image_id, other)
        for image_id in linked
        for other in islice((other for other in neighbours[image_id] if other in available), NUM_SUPPORTING)
    }
