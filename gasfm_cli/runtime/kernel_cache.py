"""The disk cache of compiled kernels.

Numba's own cache watches only the file that defines a kernel, so it keeps machine code that holds an old version of
a helper or a constant from another file. This one compares a fingerprint of everything that the kernel reaches. It is
taken from the loaded bytecode and values, so it reads no source file, and a comment or a new date recompiles nothing.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import sys
import uuid
import zlib
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum, EnumMeta
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import binding as llvm
from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.compiler import CompileResult
from numba.core.cpu import CPUContext
from numba.core.dispatcher import Dispatcher
from numba.core.serialize import dumps

_PRINTABLE = (type(None), bool, int, float, complex, str, bytes, Enum, np.generic, np.dtype, numba.types.Type)


def _names_in(code: CodeType) -> list[str]:
    """The globals and attributes that `code` and the functions nested in it read."""
    nested = [name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names_in(constant)]
    return [*code.co_names, *nested]


class _Description:
    """Text that changes whenever a value does. It follows functions and modules only within one package."""

    def __init__(self, package: str) -> None:
        self._package = package
        self._visited: set[object] = set()

    def _is_ours(self, module_name: str) -> bool:
        return module_name.partition(".")[0] == self._package

    def of(self, value: object) -> str:
        if isinstance(value, _PRINTABLE):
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
            return self.of((value.co_code, value.co_consts, value.co_names, value.co_varnames, value.co_freevars))
        if isinstance(value, Dispatcher):
            return self.of(value.targetoptions) + self._of_function(value.py_func)
        if isinstance(value, EnumMeta):
            return self.of(list(value))
        if isinstance(value, type):
            return self.of((value.__qualname__, getattr(value, "_fields", ()), getattr(value, "_field_defaults", ())))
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


def _layout(argument: object) -> str:
    """A Numba type with what its name leaves out: the class and the order of the fields of a named tuple."""
    members = argument if isinstance(argument, tuple) else getattr(argument, "types", None)
    if members is None:
        return str(argument)
    named = getattr(argument, "instance_class", ""), getattr(argument, "fields", "")
    return f"{named}({','.join(map(_layout, members))})"


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


class KernelCache(NullCache):
    """One file for each signature and processor: the fingerprint, a checksum, then the machine code.

    A file is replaced whole and there is no index, so processes that compile at the same time cannot mix theirs up.
    Raises RuntimeError if there is no folder to write to.
    """

    def __init__(self, kernel: Dispatcher) -> None:
        self._kernel = kernel
        self._storage = CompileResultCacheImpl(kernel.py_func)

    @property
    def cache_path(self) -> str:
        return self._storage.locator.get_cache_path()

    @cached_property
    def _fingerprint(self) -> bytes:
        """Taken at the first call, when the helpers below the kernel in its file are defined too."""
        code = _Description(package=self._kernel.py_func.__module__.partition(".")[0]).of(self._kernel)
        libraries = (numba.__version__, llvmlite.__version__, np.__version__)
        return _digest(code, libraries, os.environ.get("NUMBA_BOUNDSCHECK")).encode()

    def _header(self, pickled: bytes) -> bytes:
        """With a checksum, since damaged machine code would crash the process or compute wrong values."""
        return self._fingerprint + zlib.crc32(pickled).to_bytes(4)

    def _file(self, signature: object, context: CPUContext) -> Path:
        function = self._kernel.py_func
        platform = (sys.implementation.cache_tag, context.codegen().magic_tuple())
        variant = _digest(function.__module__, function.__qualname__, _layout(signature), platform)
        return Path(self.cache_path, f"{function.__name__.strip('<>')}-{variant[:16]}.nbc")

    def load_overload(self, sig: object, target_context: CPUContext) -> CompileResult | None:
        target_context.refresh()
        try:
            content = self._file(sig, target_context).read_bytes()
        except OSError:
            return None
        pickled = content[len(self._header(b"")) :]
        if not content.startswith(self._header(pickled)):
            return None
        try:
            payload = pickle.loads(pickled)
        except (ImportError, AttributeError):  # it names a class that has moved
            return None
        return self._rebuild(target_context, payload)

    def _rebuild(self, context: CPUContext, payload: tuple[Any, ...]) -> CompileResult:
        """As Numba does it, but a kernel's bitcode is parsed only if another kernel is compiled with it.

        Numba parses it at once, just to list its symbols, which takes longer than loading the machine code.
        """
        (name, kind, (machine_code, bitcode)), function, *rest = payload
        entry_points = (function.llvm_func_name, function.llvm_cpython_wrapper_name)
        symbols = llvm.parse_assembly("".join(f'@"{symbol}" = global i8 0\n' for symbol in entry_points))
        result = self._storage.rebuild(context, ((name, kind, (machine_code, symbols.as_bitcode())), function, *rest))
        result.library._get_module_for_linking = cache(lambda: llvm.parse_bitcode(bitcode))
        return result

    def save_overload(self, sig: object, cres: CompileResult) -> None:
        if not self._storage.check_cachable(cres):
            return
        path = self._file(sig, cres.target_context)  # type: ignore[attr-defined]
        temporary = path.with_suffix(f".{uuid.uuid4().hex[:8]}.tmp")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            pickled = dumps(self._storage.reduce(cres))
            temporary.write_bytes(self._header(pickled) + pickled)
            os.replace(temporary, path)
        except OSError:  # a full disk costs the next run a compilation, and this run nothing
            with suppress(OSError):
                temporary.unlink()
