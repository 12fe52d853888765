"""A function that Numba may be asked to compile, and that leaves Numba unimported until then."""

from __future__ import annotations

from functools import cached_property, update_wrapper
from types import FunctionType
from typing import Any


class Compilable:
    def __init__(self, function: FunctionType, options: dict[str, Any]) -> None:
        update_wrapper(self, function)  # type: ignore[arg-type]  # only a kernel is callable
        self.function = function
        self.options = options

    def __reduce__(self) -> str:
        """It is pickled by name, as a function is."""
        return self.function.__qualname__

    @cached_property
    def for_numba(self) -> Any:  # noqa: ANN401  Numba's classes have no annotations
        from gasfm_cli.runtime.kernels.lowering import dispatcher_of

        return dispatcher_of(self.function, self.options)

    @property
    def _numba_type_(self) -> object:
        """Numba reads this when it meets the object in a kernel."""
        import numba

        return numba.typeof(self.for_numba)


class Intrinsic(Compilable):
    @cached_property
    def for_numba(self) -> Any:  # noqa: ANN401
        from numba.extending import intrinsic

        return intrinsic(self.function)

    @property
    def _numba_type_(self) -> object:
        from numba.core.registry import cpu_target

        context = cpu_target.typing_context
        declared = self.for_numba
        context.refresh()
        return context.resolve_value_type(declared)
