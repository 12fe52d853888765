"""The two nearest neighbours of SIFT descriptors: a shortlist by their sketches, and exact distances within it.

    |q - t|^2 / 2 = |q|^2 / 2 - (q.t - |t|^2 / 2)

So the nearest sketch has the highest score q.t - |t|^2 / 2. A key is a score with the number of the target's group in
its lowest bits, so the highest keys also name their targets, and no matrix of distances is ever stored. The shortlist
has eight targets, among them always the two nearest sketches. All arithmetic is in integers, so every machine finds
the same neighbours.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gasfm_cli.frontend.matching.sketch import DIMENSIONS, MAX_COEFFICIENT, MAX_SKETCH_NORM, sketch
from gasfm_cli.frontend.matching.vectors import GROUP, INDEX_BITS, LANES, LOWEST_KEY, highest_keys, multiplies_bytes
from gasfm_cli.runtime.compiled import kernel

TILE = 64  # consecutive queries, for which the same targets are searched
MAX_FEATURES = GROUP << INDEX_BITS  # that keys can name; any further ones are left out
FAR = 2**30  # beyond any squared distance
QUERY_OFFSET = MAX_COEFFICIENT  # added to the sketches of queries, to make them unsigned bytes
SCORE_OFFSET = MAX_SKETCH_NORM**2 // 2  # centres the range of the scores on 0


class _Layout(NamedTuple):
    values: np.ndarray  # (num_keypoints, DIMENSIONS) uint8, of the whole photo
    keypoint_idx: np.ndarray  # (num_features,) of those that take part
    as_queries: np.ndarray  # (num_features, num_words) sketches
    as_targets: np.ndarray  # (num_features padded to whole groups, num_words)
    key_offsets: np.ndarray  # of each target


@kernel
def _nearest_two(
    queries: _Layout, wanted: np.ndarray, tile_starts: np.ndarray, targets: _Layout, searched: np.ndarray
) -> np.ndarray:
    """(3, num_wanted): each query's nearest target, and the squared distances of the nearest two."""
    found = np.empty((3, len(wanted)), np.int32)
    groups = np.empty(searched.shape[1], np.int64)
    words = np.empty((queries.as_queries.shape[1], LANES), queries.as_queries.dtype)
    keys = np.empty((2 * GROUP, LANES), np.int32)
    for tile in range(len(searched)):
        num_groups = 0
        for group in range(len(groups)):
            groups[num_groups] = group
            num_groups += searched[tile, group]
        for start in range(tile_starts[tile], tile_starts[tile + 1], LANES):
            num_lanes = min(LANES, tile_starts[tile + 1] - start)
            for lane in range(num_lanes):
                for word in range(len(words)):
                    words[word, lane] = queries.as_queries[wanted[start + lane], word]
            highest_keys(words, targets.as_targets, targets.key_offsets, groups[:num_groups], keys)
            for lane in range(num_lanes):
                query = np.uint64(queries.keypoint_idx[wanted[start + lane]])
                nearest = 0
                best = second = FAR
                for row in range(2 * GROUP):
                    if keys[row, lane] == LOWEST_KEY:
                        continue
                    candidate = (keys[row, lane] & (2**INDEX_BITS - 1)) * GROUP + row % GROUP
                    target = np.uint64(targets.keypoint_idx[candidate])
                    total = np.int32(0)
                    for i in range(DIMENSIONS):
                        difference = np.int16(queries.values[query, i]) - np.int16(targets.values[target, i])
                        total = np.int32(total + difference * difference)
                    distance = int(total)
                    second = min(second, max(best, distance))
                    nearest = candidate if distance < best else nearest
                    best = min(best, distance)
                found[0, start + lane] = nearest
                found[1, start + lane] = best
                found[2, start + lane] = second
    return found


def _in_groups(
    values: np.ndarray, keypoint_idx: np.ndarray, as_queries: np.ndarray, words: np.ndarray, terms: np.ndarray
) -> _Layout:
    """`terms` are the targets' parts of their scores. The targets that fill the last group can never win."""
    count = len(words)
    size = -(-count // GROUP) * GROUP
    as_targets = np.zeros((size, words.shape[1]), words.dtype)
    as_targets[:count] = words
    key_offsets = np.full(size, LOWEST_KEY, np.int32)
    key_offsets[:count] = terms << INDEX_BITS | np.arange(count, dtype=np.int32) // GROUP
    return _Layout(values, keypoint_idx, as_queries, as_targets, key_offsets)


@dataclass(frozen=True, eq=False)
class Descriptors:
    """Some of a photo's descriptors, laid out for the search. They are numbered by their place in `keypoint_idx`."""

    layout: _Layout

    @classmethod
    def of(cls, values: np.ndarray) -> Descriptors:
        """From (num_features, 128 or fewer) uint8."""
        if values.shape[1] < DIMENSIONS:
            values = np.pad(values, ((0, 0), (0, DIMENSIONS - values.shape[1])))
        values = np.require(values[:MAX_FEATURES], np.uint8, ["C_CONTIGUOUS", "WRITEABLE"])  # one type for the kernels
        signed = sketch(values).astype(np.int16)
        unsigned = signed + QUERY_OFFSET
        terms = -(np.einsum("fd,fd->f", signed, unsigned + QUERY_OFFSET, dtype=np.int32) // 2)  # and undoes the offset
        terms += SCORE_OFFSET
        if multiplies_bytes():
            as_queries, words = unsigned.astype(np.uint8).view(np.uint32), signed.astype(np.int8).view(np.uint32)
        else:
            as_queries, words = unsigned.view(np.int32), signed.view(np.int32)
        return cls(_in_groups(values, np.arange(len(values)), as_queries, words, terms))

    def __len__(self) -> int:
        return len(self.keypoint_idx)

    @property
    def keypoint_idx(self) -> np.ndarray:
        return self.layout.keypoint_idx

    def select(self, chosen: np.ndarray) -> Descriptors:
        keypoint_idx, as_queries, words, key_offsets = (own.take(chosen, axis=0) for own in self.layout[1:])
        return Descriptors(_in_groups(self.layout.values, keypoint_idx, as_queries, words, key_offsets >> INDEX_BITS))

    def nearest_in(self, targets: Descriptors, wanted: np.ndarray, searched: np.ndarray | None = None) -> np.ndarray:
        """(3, num_wanted): the nearest target of the `wanted` of these, and the squared distances of the nearest two.

        `wanted` ascends. The mask `searched` (num_tiles, num_groups) limits each TILE of queries to some GROUPs of
        targets. Where it leaves none, the distances are FAR.
        """
        if searched is None:
            searched = np.ones((1, len(targets.layout.as_targets) // GROUP), bool)
            tile_starts = np.array([0, len(wanted)])
        else:
            tile_starts = np.searchsorted(wanted, TILE * np.arange(len(searched) + 1))
        return _nearest_two(self.layout, wanted, tile_starts, targets.layout, searched)
