"""The two nearest neighbours of descriptors of up to 128 bytes, by brute force.

    |q - t|^2 = |q|^2 - (2 q.t - |t|^2)

So the nearest target has the highest score 2 q.t - |t|^2. The products are taken a tile at a time in registers, and
only the two best scores of each query are kept: no matrix of distances is ever stored. The arithmetic is exact, so
every machine finds the same neighbours.
"""

from __future__ import annotations

import numpy as np

from gasfm_cli.frontend.matching.tiles import DIMENSIONS, TILE_QUERIES, TILE_TARGETS, multiplies_bytes, multiply_tile
from gasfm_cli.runtime.compiled import kernel

LOWEST = -(2**30)  # below any score
OFFSET = 128  # taken from the targets, to make them signed bytes
CACHE_LINE = 64  # a vector that straddles two loads at half the speed


@kernel
def _best_two(queries: np.ndarray, targets: np.ndarray, target_norms: np.ndarray, searched: np.ndarray) -> np.ndarray:
    """(num_tiles, 3, TILE_QUERIES): each query's best target, its score, and the second best score."""
    found = np.empty((len(queries), 3, TILE_QUERIES), np.int32)
    dots = np.empty((TILE_TARGETS, TILE_QUERIES), np.int32)
    for tile in range(len(queries)):
        state = found[tile]
        tile_queries = queries[tile]
        for query in range(TILE_QUERIES):
            state[0, query] = 0
            state[1, query] = state[2, query] = LOWEST
        for group in range(len(targets)):
            if not searched[tile, group]:
                continue
            multiply_tile(tile_queries, targets[group], dots)  # type: ignore[call-arg, arg-type]
            for query in range(TILE_QUERIES):
                nearest, best, second = state[0, query], state[1, query], state[2, query]
                for row in range(TILE_TARGETS):
                    target = group * TILE_TARGETS + row
                    score = np.int32(2 * dots[row, query] - target_norms[target])
                    second = max(second, min(best, score))
                    nearest = np.int32(target) if score > best else nearest
                    best = max(best, score)
                state[0, query], state[1, query], state[2, query] = nearest, best, second
    return found


def _words(values: np.ndarray, group: int) -> np.ndarray:
    """(num_groups, group, num_words): the values packed into 32-bit words, and padded with zeros."""
    part, word = (np.uint8, np.uint32) if multiplies_bytes() else (np.int16, np.int32)
    padded = np.zeros((-(-len(values) // group) * group, DIMENSIONS), part)
    padded[: len(values), : values.shape[1]] = values
    words = padded.view(word)
    return words.reshape(-1, group, words.shape[1])


def _aligned(words: np.ndarray) -> np.ndarray:
    memory = np.empty(words.nbytes + CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % CACHE_LINE
    copy = memory[start : start + words.nbytes].view(words.dtype).reshape(words.shape)
    copy[...] = words
    return copy


class Descriptors:
    """Descriptors laid out for the search, as queries and as targets."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values  # (num_features, 128 or fewer) uint8
        self._norms = np.einsum("fd,fd->f", values, values, dtype=np.int32)
        self._queries = _aligned(_words(values, TILE_QUERIES).transpose(0, 2, 1))
        self._query_terms = self._norms - 2 * OFFSET * values.sum(axis=1, dtype=np.int32)  # undoes the offset
        self._targets = _words(values.astype(np.int16) - OFFSET, TILE_TARGETS)
        filling = np.full(-len(values) % TILE_TARGETS, -LOWEST, np.int32)  # so that padding never wins
        self._target_norms = np.concatenate([self._norms, filling])

    def nearest_in(
        self, targets: Descriptors, searched: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each of these, the index of the nearest target, and the squared distances of the nearest two.

        The mask `searched` (num_tiles, num_groups) limits each run of TILE_QUERIES queries to some runs of TILE_TARGETS
        targets. Where it leaves none, the distances are larger than any real one.
        """
        if searched is None:
            searched = np.ones((len(self._queries), len(targets._targets)), bool)
        found = _best_two(self._queries, targets._targets, targets._target_norms, searched)
        nearest, best, second = found.transpose(1, 0, 2).reshape(3, -1)[:, : len(self.values)]
        return nearest, self._query_terms - best, self._query_terms - second
