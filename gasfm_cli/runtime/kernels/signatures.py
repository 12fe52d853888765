"""The types of a kernel's arguments, which decide what machine code it needs.

A signature is plain data. A number is its dtype's name, as "int64". An array adds its dimensions and layout, as
"float64 2 C", and "readonly" if it is. A tuple is a list: "module:Class" or "tuple", then its items.
"""

from __future__ import annotations

import pkgutil
from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np

Signature: TypeAlias = "str | list[Any]"


def quick_key(values: tuple[Any, ...]) -> Hashable:
    """Equal keys mean equal signatures. It is taken at every call of a kernel."""
    key: list[object] = [type(values)]
    for value in values:
        if isinstance(value, np.ndarray):
            key += value.dtype, value.ndim, value.flags.num
        elif isinstance(value, tuple):
            key.append(quick_key(value))
        else:
            key.append(type(value))
    return tuple(key)


def signature_of(value: object) -> Signature:
    if value is None:
        return "None"
    if isinstance(value, np.ndarray):
        layout = "C" if value.flags.c_contiguous else "F" if value.flags.f_contiguous else "strided"
        dtype = value.dtype.name if value.dtype.isnative else value.dtype.str
        return f"{dtype} {value.ndim} {layout}" + ("" if value.flags.writeable else " readonly")
    if isinstance(value, tuple):
        kind = type(value)
        return ["tuple" if kind is tuple else f"{kind.__module__}:{kind.__qualname__}", *map(signature_of, value)]
    if isinstance(value, np.number | np.bool_) or type(value) in (bool, int, float):
        return np.dtype(type(value)).name
    raise TypeError(f"A kernel takes arrays, numbers, None and tuples of them, but no {type(value).__name__}.")


def field_names(value: object) -> list[object]:
    """What a signature leaves out: the order of the fields of its named tuples."""
    return [getattr(value, "_fields", ()), *map(field_names, value)] if isinstance(value, tuple) else []


def example_of(signature: Signature) -> Any:  # noqa: ANN401
    """A value that has the signature."""
    if isinstance(signature, list):
        kind, *items = signature
        values = tuple(map(example_of, items))
        return values if kind == "tuple" else pkgutil.resolve_name(kind)(*values)
    if signature == "None":
        return None
    if " " not in signature:
        return np.dtype(signature).type(0)
    dtype, ndim, layout, *readonly = signature.split()
    array = np.zeros((4,) * int(ndim), dtype, order="F" if layout == "F" else "C")
    array.flags.writeable = not readonly
    return array[..., ::2] if layout == "strided" else array
