"""The inner loop of the search for descriptors, in the processor's vector registers.

Numba has no vector types, so this one loop is written in LLVM's. A 32-bit word holds several dimensions, which the
processor multiplies and adds at once: four bytes where it has AVX2, and two 16-bit integers anywhere else.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import TYPE_CHECKING

from gasfm_cli.frontend.matching.sketch import SKETCH_DIMENSIONS
from gasfm_cli.runtime.compiled import intrinsic
from gasfm_cli.runtime.kernels.processor import has_feature

if TYPE_CHECKING:  # the functions import Numba, since only a run that compiles needs it
    from llvmlite import ir
    from numba import types
    from numba.core.base import BaseContext
    from numba.core.typing import Signature

    Factors = Sequence[tuple[ir.Value, ir.Value]]  # vectors of words: of the queries, and of a target

LANES = 16  # queries that are searched for at once
GROUP = 4  # targets that are searched or skipped together
INDEX_BITS = 16  # the lowest of a key, so only the lowest 16 bits of a dot product count
LOWEST_KEY = -(2**31)


def multiplies_bytes() -> bool:
    return has_feature("avx2")


def _instruction(builder: ir.IRBuilder, name: str, result: ir.Type, operands: Sequence[ir.Value]) -> ir.Value:
    from llvmlite import ir
    from numba.core import cgutils

    signature = ir.FunctionType(result, [operand.type for operand in operands])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.x86.{name}"), operands)


def _split(words: ir.VectorType, bits: int) -> ir.VectorType:
    from llvmlite import ir

    return ir.VectorType(ir.IntType(bits), 32 // bits * words.count)


def _dot_of_bytes_by_vnni(builder: ir.IRBuilder, factors: Factors) -> ir.Value:
    words = factors[0][0].type
    total = words(None)
    for pair in factors:
        total = _instruction(builder, f"avx512.vpdpbusd.{32 * words.count}", words, [total, *pair])
    return total


def _dot_of_bytes(builder: ir.IRBuilder, factors: Factors) -> ir.Value:
    """Each half of a word holds a sum, which may wrap around. So only the lowest 16 bits of the result are right."""
    words = factors[0][0].type
    name = "avx512.pmaddubs.w.512" if words.count == 16 else "avx2.pmadd.ub.sw"
    as_bytes = [[builder.bitcast(factor, _split(words, 8)) for factor in pair] for pair in factors]
    sums = reduce(builder.add, [_instruction(builder, name, _split(words, 16), pair) for pair in as_bytes])
    halves = builder.bitcast(sums, words)
    return builder.add(halves, builder.lshr(halves, words([16] * words.count)))


def _dot_of_shorts(builder: ir.IRBuilder, factors: Factors) -> ir.Value:
    """In plain vector code, for any processor."""
    from llvmlite import ir

    words = factors[0][0].type
    widened = ir.VectorType(words.element, 2 * words.count)
    sums = []
    for pair in factors:
        products = builder.mul(*(builder.sext(builder.bitcast(factor, _split(words, 16)), widened) for factor in pair))
        even = builder.shuffle_vector(products, products, words(list(range(0, widened.count, 2))))
        odd = builder.shuffle_vector(products, products, words(list(range(1, widened.count, 2))))
        sums.append(builder.add(even, odd))
    return reduce(builder.add, sums)


def _generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]) -> None:
    from llvmlite import ir
    from numba import types
    from numba.core import cgutils

    queries, targets, offsets, groups, keys = (
        context.make_array(kind)(context, builder, array) for kind, array in zip(signature.args, arguments, strict=True)
    )
    holds_bytes = signature.args[0].dtype == types.uint32
    has_vnni = has_feature("avx512vnni") or has_feature("avxvnni")
    dot_of = _dot_of_shorts if not holds_bytes else _dot_of_bytes_by_vnni if has_vnni else _dot_of_bytes
    num_words = SKETCH_DIMENSIONS // (4 if holds_bytes else 2)
    words = ir.VectorType(ir.IntType(32), 16 if has_feature("avx512bw") else 8)
    zeros = words(None)
    index = cgutils.intp_t

    def vector_at(data: ir.Value, offset: int) -> ir.Value:
        return builder.bitcast(builder.gep(data, [index(offset)]), words.as_pointer())

    def in_every_lane(data: ir.Value, offset: int) -> ir.Value:
        word = builder.load(builder.gep(data, [index(offset)]))
        return builder.shuffle_vector(builder.insert_element(zeros, word, index(0)), zeros, zeros)

    def higher_and_lower(first: ir.Value, second: ir.Value) -> tuple[ir.Value, ir.Value]:
        is_higher = builder.icmp_signed(">", first, second)
        return builder.select(is_higher, first, second), builder.select(is_higher, second, first)

    for lane in range(0, LANES, words.count):
        query_words = [builder.load(vector_at(queries.data, word * LANES + lane), align=4) for word in range(num_words)]
        highest = [cgutils.alloca_once_value(builder, words([LOWEST_KEY] * words.count)) for _ in range(2 * GROUP)]
        with cgutils.for_range(builder, groups.nitems) as loop:
            group = builder.load(builder.gep(groups.data, [loop.index]))
            group_words = builder.gep(targets.data, [builder.mul(group, index(GROUP * num_words))])
            group_offsets = builder.gep(offsets.data, [builder.mul(group, index(GROUP))])
            for member in range(GROUP):
                target_words = [in_every_lane(group_words, member * num_words + word) for word in range(num_words)]
                dot = dot_of(builder, list(zip(query_words, target_words, strict=True)))
                shifted = builder.shl(dot, words([INDEX_BITS] * words.count))
                key = builder.add(shifted, in_every_lane(group_offsets, member))
                for slot in highest[member::GROUP]:
                    higher, key = higher_and_lower(builder.load(slot), key)
                    builder.store(higher, slot)
        for row, slot in enumerate(highest):
            builder.store(builder.load(slot), vector_at(keys.data, row * LANES + lane), align=4)


@intrinsic
def highest_keys(
    _: object, queries: types.Array, targets: types.Array, offsets: types.Array, groups: types.Array, keys: types.Array
) -> tuple[Signature, Callable[..., None]]:
    """Fill `keys` (2 * GROUP, LANES) with each query's highest key for each place in a group, then its second highest.

    The key of a query and a target is (their dot product << INDEX_BITS) + the target's offset, modulo 2^32. `queries`
    is (num_words, LANES), `targets` (num_targets, num_words), and only those in the listed `groups` take part. uint32
    words hold bytes, unsigned in queries and signed in targets; int32 words hold 16-bit integers.
    """
    from numba import types

    return types.void(queries, targets, offsets, groups, keys), _generate
