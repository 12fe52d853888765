"""A fingerprint of everything that a kernel's machine code depends on.

Numba's own cache watches only the file that defines a kernel, so it keeps machine code that holds an old version of
a helper or a constant from another file. The fingerprint is taken from the loaded bytecode and values, so a comment or
a new date recompiles nothing.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum, EnumMeta
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numpy as np

from gasfm_cli.runtime.kernels.compilable import Compilable
from gasfm_cli.runtime.kernels.loader import numba_folder

_PRINTABLE = (type(None), bool, int, float, complex, str, bytes, Enum, np.generic, np.dtype)


def _names_in(code: CodeType) -> list[str]:
    """The globals and attributes that `code` and the functions nested in it read."""
    nested = [name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names_in(constant)]
    return [*code.co_names, *nested]


@cache
def _of_code(code: CodeType) -> str:
    """Without its file and its line numbers."""
    constants = _Description(package="").of(code.co_consts)
    return digest(code.co_code.hex(), constants, code.co_names, code.co_varnames, code.co_freevars)


class _Description:
    """Text that changes whenever a value does. It follows functions and modules only within one package."""

    def __init__(self, package: str) -> None:
        self._package = package
        self._visited: set[object] = set()

    def _is_ours(self, module_name: str) -> bool:
        return module_name.partition(".")[0] == self._package

    def of(self, value: object) -> str:
        if isinstance(value, _PRINTABLE) or type(value).__module__.startswith("numba.core.types"):
            return repr(value)
        if isinstance(value, tuple | list):
            return f"{getattr(value, '_fields', '')}({','.join(map(self.of, value))})"
        if isinstance(value, set | frozenset):
            return self.of(sorted(value, key=repr))
        if isinstance(value, dict):
            return self.of(list(value.items()))
        if isinstance(value, np.ndarray):
            return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
        if isinstance(value, CodeType):
            return _of_code(value)
        if isinstance(value, Compilable):
            return self.of(value.options) + self._of_function(value.function)
        if isinstance(value, EnumMeta):
            return self.of(list(value))
        if isinstance(value, type):
            return self.of((value.__qualname__, getattr(value, "_fields", ()), getattr(value, "_field_defaults", ())))
        if isinstance(value, ModuleType):
            return value.__name__
        if isinstance(value, FunctionType) and self._is_ours(value.__module__):
            return self._of_function(value)
        if callable(value) and hasattr(value, "__wrapped__"):  # such as an intrinsic
            return self.of(value.__wrapped__)
        return getattr(value, "__name__", type(value).__name__)

    def _of_function(self, function: FunctionType) -> str:
        name = f"{function.__module__}.{function.__qualname__}"
        if function in self._visited:
            return name
        self._visited.add(function)
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        reached = list(self._reached(function.__globals__, _names_in(function.__code__), within=()))
        return name + self.of((function.__code__, function.__defaults__, function.__kwdefaults__, closure, reached))

    def _reached(self, namespace: dict[str, Any], names: list[str], within: tuple[ModuleType, ...]) -> Iterator[object]:
        """The values of `names` in `namespace`, and in those of our modules that it leads to, as in `module.LIMIT`."""
        for value in (namespace[name] for name in names if name in namespace):
            yield value
            if isinstance(value, ModuleType) and self._is_ours(value.__name__) and value not in within:
                yield from self._reached(vars(value), names, (*within, value))


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


@cache
def _toolchain() -> str:
    """The versions of the libraries, and our own code that generates machine code."""
    here = Path(__file__).parent
    sources = hashlib.sha256()
    for path in (numba_folder() / "_version.py", here / "compiler.py", here / "entry.py", here / "lowering.py"):
        with suppress(OSError):
            sources.update(path.read_bytes())
    return digest(sources.hexdigest(), llvmlite.__version__, np.__version__)


def fingerprint(kernel: Compilable) -> str:
    package = kernel.function.__module__.partition(".")[0]
    return digest(_Description(package).of(kernel), _toolchain())
