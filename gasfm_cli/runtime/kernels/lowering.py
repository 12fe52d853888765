"""Numba's pipeline, with less code for an array's elements, and each helper compiled once per type.

Numba spends some hundred instructions on each `array[i, j]`, which LLVM then has to reduce to a few. Kernels consist
mostly of such accesses, so writing the few at once shortens every step of compiling.
"""

from __future__ import annotations

from functools import cache
from types import FunctionType
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import ir as numba_ir
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.lowering import Lower
from numba.core.registry import CPUDispatcher, cpu_target
from numba.core.typed_passes import NativeLowering
from numba.core.typing import Signature


@cache
def _holds_references(kind: types.Type) -> bool:
    """Numba would find that out anew for each assignment."""
    return cpu_target.target_context.data_model_manager[kind].contains_nrt_meminfo()


class _Lower(Lower):
    def _element(self, array: numba_ir.Var, index: numba_ir.Var) -> ir.Value | None:
        """The address of one element of a C-contiguous array of numbers. None for any other access."""
        array_type = self.typeof(array.name)
        index_type = self.typeof(index.name)
        is_tuple = isinstance(index_type, types.BaseTuple)
        index_types = list(index_type) if is_tuple else [index_type]
        if not (
            isinstance(array_type, types.Array)
            and isinstance(array_type.dtype, types.Number)
            and array_type.layout == "C"
            and array_type.ndim == len(index_types)
            and all(isinstance(kind, types.Integer) for kind in index_types)
            and not self.context.enable_boundscheck
        ):
            return None
        builder = self.builder
        model = self.context.data_model_manager[array_type]
        fields = self.loadvar(array.name)
        indices = self.loadvar(index.name)
        offset = self.context.get_constant(types.intp, 0)
        for axis, kind in enumerate(index_types):
            size = builder.extract_value(fields, [model.get_field_position("shape"), axis])
            position = builder.extract_value(indices, axis) if is_tuple else indices
            position = self.context.cast(builder, position, kind, types.intp)
            if kind.signed:  # a negative index counts from the end
                is_negative = builder.icmp_signed("<", position, position.type(0))
                position = builder.select(is_negative, builder.add(position, size), position)
            offset = builder.add(builder.mul(offset, size), position) if axis else position
        return builder.gep(builder.extract_value(fields, model.get_field_position("data")), [offset])

    def lower_getitem(
        self, resty: types.Type, expr: numba_ir.Expr, value: numba_ir.Var, index: numba_ir.Var, signature: Signature
    ) -> ir.Value:
        element = self._element(value, index)
        if element is None:
            return super().lower_getitem(resty, expr, value, index, signature)
        return self.context.cast(self.builder, self.builder.load(element), self.typeof(value.name).dtype, resty)

    def lower_setitem(
        self, target_var: numba_ir.Var, index_var: numba_ir.Var, value_var: numba_ir.Var, signature: Signature
    ) -> None:
        element = self._element(target_var, index_var)
        if element is None:
            super().lower_setitem(target_var, index_var, value_var, signature)
        else:
            self.builder.store(self._cast_var(value_var, self.typeof(target_var.name).dtype), element)

    def incref(self, typ: types.Type, val: ir.Value) -> None:
        if _holds_references(typ):
            super().incref(typ, val)

    def decref(self, typ: types.Type, val: ir.Value) -> None:
        if _holds_references(typ):
            super().decref(typ, val)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):
    _name = "gasfm_lowering"
    lowering_class = _Lower


class _Pipeline(Compiler):
    def define_pipelines(self) -> list[PassManager]:
        pipelines = super().define_pipelines()
        for own in pipelines:
            own.passes = [(_Lowering if step is NativeLowering else step, name) for step, name in own.passes]
            own.finalize()
        return pipelines


class _Dispatcher(CPUDispatcher):
    def get_call_template(self, args: tuple[types.Type, ...], kws: dict[str, types.Type]) -> object:
        """Numba would compile a helper once more for each constant that it is called with, even a first `count = 0`."""
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)


def dispatcher_of(function: FunctionType, options: dict[str, Any]) -> CPUDispatcher:
    """What `numba.njit` gives, but only for other compiled code to call."""
    options = options | {"nopython": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return _Dispatcher(function, locals={}, targetoptions=options, pipeline_class=_Pipeline)
