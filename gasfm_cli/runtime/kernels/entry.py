"""The function through which Python calls a kernel. It unpacks the arguments, frees the GIL, and packs the result.

It stands in for Numba's wrapper, which needs Numba at run time. It checks no types, since the caller has chosen it by
them. It borrows the arrays, so the kernel counts no references to them.
"""

from __future__ import annotations

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.compiler import CompileResult
from numba.np.numpy_support import as_dtype

_OBJECT = ir.IntType(8).as_pointer()
_INT = ir.IntType(32)


class Entry:
    """Builds `module`, which defines `PyObject *name(PyObject *constants, PyObject *arguments)`."""

    def __init__(self, kernel: CompileResult, name: str) -> None:
        self._context = kernel.target_context
        self.module = self._context.create_module(name)
        self.constants: list[object] = []
        self._function = ir.Function(self.module, ir.FunctionType(_OBJECT, [_OBJECT, _OBJECT]), name)
        self._builder = ir.IRBuilder(self._function.append_basic_block())
        self._python = self._context.get_python_api(self._builder)
        self._call(kernel)

    def _call(self, kernel: CompileResult) -> None:
        builder, python, convention = self._builder, self._python, self._context.call_conv
        signature = kernel.signature
        arguments = self._unpack_items(signature.args, self._function.args[1])
        with builder.if_then(python.c_api_error(), likely=False):  # an integer that does not fit
            builder.ret(_OBJECT(None))
        callee = self._context.declare_function(self.module, kernel.fndesc)
        thread = python.save_thread()
        status, result = convention.call_function(
            builder, callee, signature.return_type, signature.args, arguments, attrs=("alwaysinline",)
        )
        python.restore_thread(thread)
        with builder.if_then(status.is_error, likely=False):
            convention.raise_error(builder, python, status)
            builder.ret(_OBJECT(None))
        builder.ret(self._pack(signature.return_type, result))

    def _unpack_items(self, kinds: tuple[types.Type, ...], items: ir.Value) -> list[ir.Value]:
        return [self._unpack(kind, self._python.tuple_getitem(items, index)) for index, kind in enumerate(kinds)]

    def _unpack(self, kind: types.Type, value: ir.Value) -> ir.Value:
        builder = self._builder
        if isinstance(kind, types.BaseTuple):
            return self._context.make_tuple(builder, kind, self._unpack_items(kind.types, value))
        if not isinstance(kind, types.Array):
            return self._python.to_native_value(kind, value).value
        array = self._context.make_array(kind)(self._context, builder)
        adapter_type = ir.FunctionType(_INT, [_OBJECT, _OBJECT])
        adapter = cgutils.get_or_insert_function(self.module, adapter_type, "numba_adapt_ndarray")
        builder.call(adapter, [value, builder.bitcast(array._getpointer(), _OBJECT)])
        array.meminfo = array.meminfo.type(None)  # a constant, so that LLVM drops the counting
        return array._getvalue()

    def _constant(self, value: object) -> ir.Value:
        self.constants.append(value)
        return self._python.tuple_getitem(self._function.args[0], len(self.constants) - 1)

    def _pack(self, kind: types.Type, value: ir.Value) -> ir.Value:
        """A new reference, or null after an error."""
        if isinstance(kind, types.BaseTuple):
            return self._pack_tuple(kind, value)
        if isinstance(kind, types.Array):
            return self._pack_array(kind, value)
        if isinstance(kind, types.Number | types.Boolean | types.NoneType):
            return self._python.from_native_value(kind, value)
        raise TypeError(f"A kernel returns arrays, numbers, None and tuples of them, but no {kind}.")

    def _pack_tuple(self, kind: types.BaseTuple, value: ir.Value) -> ir.Value:
        builder, python = self._builder, self._python
        items = [self._pack(item, builder.extract_value(value, index)) for index, item in enumerate(kind.types)]
        result = cgutils.alloca_once_value(builder, _OBJECT(None))
        with builder.if_then(builder.not_(python.c_api_error()), likely=True):
            if isinstance(kind, types.BaseNamedTuple):
                builder.store(python.call_function_objargs(self._constant(kind.instance_class), items), result)
            else:
                builder.store(python.tuple_pack(items), result)
        for item in items:
            python.decref(item)
        return builder.load(result)

    def _pack_array(self, kind: types.Array, value: ir.Value) -> ir.Value:
        builder, python = self._builder, self._python
        array = self._context.make_array(kind)(self._context, builder, value)
        adapter_type = ir.FunctionType(_OBJECT, [_OBJECT, _OBJECT, _INT, _INT, _OBJECT])
        adapter = cgutils.get_or_insert_function(self.module, adapter_type, "NRT_adapt_ndarray_to_python_acqref")
        fields = builder.bitcast(array._getpointer(), _OBJECT)
        dtype = self._constant(as_dtype(kind.dtype))
        is_writable = _INT(int(kind.mutable))
        packed = builder.call(adapter, [fields, self._constant(np.ndarray), _INT(kind.ndim), is_writable, dtype])
        result = cgutils.alloca_once_value(builder, packed)

        # Nothing would keep the memory of a part of an argument alive.
        is_borrowed = builder.and_(cgutils.is_null(builder, array.meminfo), cgutils.is_not_null(builder, packed))
        with builder.if_then(builder.and_(is_borrowed, builder.icmp_unsigned("!=", packed, array.parent))):
            builder.store(python.call_method(packed, "copy"), result)
            python.decref(packed)
        self._context.nrt.decref(builder, kind, value)
        return builder.load(result)
