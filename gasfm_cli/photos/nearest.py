"""The two nearest neighbours of SIFT descriptors, by brute force in 16-bit integers.

    |q - t|^2 = |q|^2 - (2 q.t - |t|^2)

So the nearest target has the highest score 2 q.t - |t|^2. The products are taken a tile at a time in registers, and
only the two best scores of each query are kept: no matrix of distances is ever stored. The arithmetic is exact, so
every machine finds the same neighbours.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gasfm_cli.geometry.compiled import kernel

DIMENSIONS = 128
STEPS = DIMENSIONS // 2  # the processor multiplies and adds two dimensions at a time
TILE_QUERIES = 64
TILE_TARGETS = 4
LOWEST = -(2**30)  # below any score


def _multiply_add(builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
    """Sums of neighbouring products of 16-bit lanes, in the form that LLVM turns into one instruction on x86."""
    lanes = left.type.count // 2
    wide = ir.VectorType(ir.IntType(32), 2 * lanes)
    products = builder.mul(builder.sext(left, wide), builder.sext(right, wide))
    indices = ir.VectorType(ir.IntType(32), lanes)
    even = builder.shuffle_vector(products, products, indices(list(range(0, 2 * lanes, 2))))
    odd = builder.shuffle_vector(products, products, indices(list(range(1, 2 * lanes, 2))))
    return builder.add(even, odd)


@intrinsic
def _multiply_tile(_: Any, queries: Any, targets: Any, dots: Any) -> Any:
    """Fill `dots` (TILE_TARGETS, TILE_QUERIES) from `queries` (STEPS, TILE_QUERIES) and `targets` (TILE_TARGETS,
    STEPS), whose int32 entries each hold two dimensions. Numba has no vector types, so this is written in LLVM's."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
        query_data, target_data, dot_data = (
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args, arguments, strict=True)
        )
        features = context.codegen().magic_tuple()[2]
        lanes, vectors = (16, 4) if "+avx512bw" in features else (8, 2)  # as many sums as the registers hold
        words = ir.VectorType(ir.IntType(32), lanes)
        halves = ir.VectorType(ir.IntType(16), 2 * lanes)
        index = cgutils.intp_t

        def vector_at(data: ir.Value, offset: ir.Value) -> ir.Value:
            return builder.bitcast(builder.gep(data, [offset]), words.as_pointer())

        for first in range(0, TILE_QUERIES, lanes * vectors):
            columns = range(first, first + lanes * vectors, lanes)
            sums = {
                (row, column): cgutils.alloca_once(builder, words) for row in range(TILE_TARGETS) for column in columns
            }
            for total in sums.values():
                builder.store(words(None), total)
            with cgutils.for_range(builder, index(STEPS)) as step:
                query_row = builder.gep(query_data, [builder.mul(step.index, index(TILE_QUERIES))])
                for (row, column), total in sums.items():
                    query = builder.load(vector_at(query_row, index(column)), align=4)
                    word = builder.load(builder.gep(target_data, [builder.add(step.index, index(row * STEPS))]))
                    in_first_lane = builder.insert_element(words(None), word, index(0))
                    target = builder.shuffle_vector(in_first_lane, in_first_lane, words(None))
                    product = _multiply_add(builder, builder.bitcast(query, halves), builder.bitcast(target, halves))
                    builder.store(builder.add(builder.load(total), product), total)
            for (row, column), total in sums.items():
                builder.store(builder.load(total), vector_at(dot_data, index(row * TILE_QUERIES + column)), align=4)

    return types.void(queries, targets, dots), generate


@kernel
def _best_two(queries: np.ndarray, targets: np.ndarray, target_norms: np.ndarray) -> np.ndarray:
    """(num_tiles, 3, TILE_QUERIES): each query's best target, its score, and the second best score."""
    found = np.empty((len(queries), 3, TILE_QUERIES), np.int32)
    dots = np.empty((TILE_TARGETS, TILE_QUERIES), np.int32)
    for tile in range(len(queries)):
        state, tile_queries = found[tile], queries[tile]
        for query in range(TILE_QUERIES):
            state[0, query] = 0
            state[1, query] = state[2, query] = LOWEST
        for group in range(len(targets)):
            _multiply_tile(tile_queries, targets[group], dots)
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


def _packed(descriptors: np.ndarray, group: int) -> np.ndarray:
    """(num_groups, group, STEPS) int32, filled up with zeros."""
    padded = np.zeros((-(-len(descriptors) // group) * group, DIMENSIONS), np.int16)
    padded[: len(descriptors)] = descriptors
    return padded.view(np.int32).reshape(-1, group, STEPS)


class Descriptors:
    """Descriptors laid out for the search, as queries and as targets."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values  # (num_features, 128) uint8
        self._queries = np.ascontiguousarray(_packed(values, TILE_QUERIES).transpose(0, 2, 1))
        self._targets = _packed(values, TILE_TARGETS)
        self._norms = np.full(len(self._targets) * TILE_TARGETS, -LOWEST, np.int32)  # so the filling never wins
        self._norms[: len(values)] = np.einsum("fd,fd->f", values, values, dtype=np.int32)

    def nearest_in(self, targets: Descriptors) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each of these, the index of the nearest target, and the squared distances of the nearest two."""
        found = _best_two(self._queries, targets._targets, targets._norms)
        count = len(self.values)
        nearest, best, second = found.transpose(1, 0, 2).reshape(3, -1)[:, :count]
        return nearest, self._norms[:count] - best, self._norms[:count] - second
