"""Blocks of unknowns in the processor's vector registers.

LLVM does not vectorise loops of six over arrays that may overlap. These operations hand it whole vectors, which it
splits to fit the registers of any processor. The arrays must be contiguous and hold float64.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from llvmlite import ir

from gasfm_cli.runtime.compiled import intrinsic

if TYPE_CHECKING:  # a run that finds its kernels in the cache does not import Numba
    from numba import types
    from numba.core.base import BaseContext
    from numba.core.typing import Signature

    Typed = tuple[Signature, Callable[..., None]]

_FUSED = ("contract",)


def _indices(values: Sequence[int]) -> ir.Constant:
    return ir.VectorType(ir.IntType(32), len(values))(list(values))


def _as_vector(builder: ir.IRBuilder, items: ir.Value) -> ir.Value:
    vector = ir.VectorType(ir.DoubleType(), items.type.count)(None)
    for index in range(items.type.count):
        vector = builder.insert_element(vector, builder.extract_value(items, index), ir.IntType(32)(index))
    return vector


def _outer_product(builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
    """Row by row."""
    cells = [(row, column) for row in range(left.type.count) for column in range(right.type.count)]
    repeated = builder.shuffle_vector(left, left, _indices([row for row, _ in cells]))
    tiled = builder.shuffle_vector(right, right, _indices([column for _, column in cells]))
    return builder.fmul(repeated, tiled, flags=_FUSED)


def _typed(array: types.Array, lefts: types.UniTuple, rights: types.UniTuple, subtract: bool) -> Typed:
    from numba import types

    if array.layout != "C" or array.dtype != types.float64:
        raise TypeError("Outer products go into a contiguous array of float64.")

    def generate(context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: Sequence[ir.Value]) -> None:
        target, start, left_items, right_items = arguments
        data = context.make_array(array)(context, builder, target).data
        block = ir.VectorType(ir.DoubleType(), len(lefts[0]) * len(rights[0]))
        place = builder.bitcast(builder.gep(data, [start]), block.as_pointer())
        total = builder.load(place, align=8)
        for index in range(len(lefts)):
            left = _as_vector(builder, builder.extract_value(left_items, index))
            right = _as_vector(builder, builder.extract_value(right_items, index))
            combine = builder.fsub if subtract else builder.fadd
            total = combine(total, _outer_product(builder, left, right), flags=_FUSED)
        builder.store(total, place, align=8)

    return types.void(array, types.int64, lefts, rights), generate


@intrinsic
def add_outer_products(
    _: object, array: types.Array, start: types.Integer, lefts: types.UniTuple, rights: types.UniTuple
) -> Typed:
    """Add each outer(lefts[k], rights[k]) to the matrix that begins at `array.flat[start]`. Both hold tuples."""
    return _typed(array, lefts, rights, subtract=False)


@intrinsic
def subtract_outer_products(
    _: object, array: types.Array, start: types.Integer, lefts: types.UniTuple, rights: types.UniTuple
) -> Typed:
    return _typed(array, lefts, rights, subtract=True)
