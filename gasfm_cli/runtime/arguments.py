"""Check the arguments of a public function against its annotations."""

from __future__ import annotations

import functools
import inspect
import numbers
import os
import reprlib
from collections.abc import Callable
from types import NoneType, SimpleNamespace, UnionType
from typing import Literal, ParamSpec, TypeVar, Union, get_args, get_origin, get_type_hints

from gasfm_cli.errors import InputError

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_WORDS: dict[object, str] = {
    bool: "True or False",
    int: "an integer",
    float: "a number",
    str: "a string",
    NoneType: "None",
}


def _alternatives(hint: object) -> tuple[object, ...]:
    return get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)


def _fits(value: object, hint: object) -> bool:
    """NumPy's scalars count as Python's."""
    if get_origin(hint) is Literal:
        return isinstance(value, str) and value in get_args(hint)
    if hint is bool:  # not any value, since "no" and "false" are true
        return value is None or (not hasattr(value, "__len__") and value in (True, False))
    if hint in (int, float):
        return isinstance(value, numbers.Integral if hint is int else numbers.Real)
    if hint is str or get_origin(hint) is os.PathLike:
        text = os.fspath(value) if hint is not str and isinstance(value, os.PathLike) else value
        return isinstance(text, str) and "\0" not in text
    return isinstance(hint, type) and isinstance(value, hint)


def _describe(hint: object) -> str:
    if get_origin(hint) is Literal:
        return f"one of {', '.join(map(repr, get_args(hint)))}"
    return "a path" if get_origin(hint) is os.PathLike else _WORDS.get(hint) or getattr(hint, "__name__", str(hint))


def checks_arguments(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Raise InputError, before any work, for an argument of another type than its annotation."""

    @functools.wraps(function)
    def checked(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        # Without the result's type, which may be imported only for type checkers.
        annotations = {name: hint for name, hint in function.__annotations__.items() if name != "return"}
        hints = get_type_hints(SimpleNamespace(__annotations__=annotations), function.__globals__)
        for name, value in inspect.signature(function).bind(*args, **kwargs).arguments.items():
            allowed = _alternatives(hints[name])
            if not any(_fits(value, hint) for hint in allowed):
                wanted = " or ".join(map(_describe, allowed))
                raise InputError(f"{function.__name__}: `{name}` is {reprlib.repr(value)}. Give {wanted}.")
        return function(*args, **kwargs)

    return checked
