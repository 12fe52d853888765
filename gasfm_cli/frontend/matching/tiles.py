"""The dot products of a tile of descriptors, in the processor's vector registers.

Numba has no vector types, so this one loop is written in LLVM's. A 32-bit word holds several dimensions, which the
processor multiplies and adds in one instruction: four bytes where it has VNNI, and two 16-bit integers anywhere else.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.registry import cpu_target
from numba.core.typing import Signature
from numba.extending import intrinsic

DIMENSIONS = 128
TILE_QUERIES = 64
TILE_TARGETS = 4


@cache
def _has(feature: str) -> bool:
    """Of the processor that Numba compiles for."""
    return f"+{feature}" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")


def multiplies_bytes() -> bool:
    return _has("avx512vnni") or _has("avxvnni")


def _add_byte_products(builder: ir.IRBuilder, total: ir.Value, unsigned: ir.Value, signed: ir.Value) -> ir.Value:
    words = total.type
    name = f"llvm.x86.avx512.vpdpbusd.{32 * words.count}"
    instruction = cgutils.get_or_insert_function(builder.module, ir.FunctionType(words, [words] * 3), name)
    return builder.call(instruction, [total, unsigned, signed])


def _add_short_products(builder: ir.IRBuilder, total: ir.Value, left: ir.Value, right: ir.Value) -> ir.Value:
    """Plain vector code, in the form that LLVM recognises as one instruction."""
    words = total.type
    shorts = ir.VectorType(ir.IntType(16), 2 * words.count)
    widened = ir.VectorType(ir.IntType(32), 2 * words.count)
    products = builder.mul(*(builder.sext(builder.bitcast(factor, shorts), widened) for factor in (left, right)))
    even = builder.shuffle_vector(products, products, words(list(range(0, shorts.count, 2))))
    odd = builder.shuffle_vector(products, products, words(list(range(1, shorts.count, 2))))
    return builder.add(total, builder.add(even, odd))


def _generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]) -> None:
    queries, targets, dots = (
        context.make_array(kind)(context, builder, array).data
        for kind, array in zip(signature.args, arguments, strict=True)
    )
    holds_bytes = signature.args[0].dtype == types.uint32
    add_products = _add_byte_products if holds_bytes else _add_short_products
    num_words = DIMENSIONS // (4 if holds_bytes else 2)
    lanes, num_vectors = (16, 4) if _has("avx512bw") else (8, 2)  # as many sums as the registers hold
    words = ir.VectorType(ir.IntType(32), lanes)
    zeros = words(None)
    index = cgutils.intp_t

    def vector_at(data: ir.Value, offset: int) -> ir.Value:
        return builder.bitcast(builder.gep(data, [index(offset)]), words.as_pointer())

    for first in range(0, TILE_QUERIES, lanes * num_vectors):
        cells = [(row, first + vector * lanes) for row in range(TILE_TARGETS) for vector in range(num_vectors)]
        sums = {cell: cgutils.alloca_once_value(builder, zeros) for cell in cells}
        with cgutils.for_range(builder, index(num_words)) as word:
            query_words = builder.gep(queries, [builder.mul(word.index, index(TILE_QUERIES))])
            target_words = builder.gep(targets, [word.index])
            for (row, column), total in sums.items():
                query = builder.load(vector_at(query_words, column), align=4)
                target = builder.load(builder.gep(target_words, [index(row * num_words)]))
                in_every_lane = builder.shuffle_vector(builder.insert_element(zeros, target, index(0)), zeros, zeros)
                builder.store(add_products(builder, builder.load(total), query, in_every_lane), total)
        for (row, column), total in sums.items():
            builder.store(builder.load(total), vector_at(dots, row * TILE_QUERIES + column), align=4)


@intrinsic
def multiply_tile(
    _: object, queries: types.Array, targets: types.Array, dots: types.Array
) -> tuple[Signature, Callable[..., None]]:
    """Fill `dots` (TILE_TARGETS, TILE_QUERIES) from `queries` (num_words, TILE_QUERIES) and `targets` (TILE_TARGETS,
    num_words). uint32 words hold bytes, unsigned in queries and signed in targets; int32 words hold 16-bit integers."""
    return types.void(queries, targets, dots), _generate
