"""Make machine code callable. It needs LLVM's linker and two of Numba's C libraries, but none of Numba's Python."""

from __future__ import annotations

import ctypes
import importlib
import importlib.util
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from llvmlite import binding as llvm

from gasfm_cli.runtime.kernels.processor import target_machine

Loaded = Callable[[tuple[Any, ...]], Any]  # takes the tuple of a kernel's arguments

_lock = threading.Lock()
_known_symbols: set[str] = set()
_addresses: dict[str, int] = {}  # of the entries that have been linked


class MachineCode(NamedTuple):
    object_file: bytes
    entry: str  # the symbol of `PyObject *entry(PyObject *constants, PyObject *arguments)`
    constants: tuple[object, ...]  # the classes and dtypes of the result
    imports: tuple[str, ...]  # the symbols that it needs from elsewhere


def numba_folder() -> Path:
    spec = importlib.util.find_spec("numba")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("No module named 'numba'", name="numba")
    return Path(spec.origin).parent


def _c_library(name: str) -> ModuleType:
    """One of Numba's extension modules, without the packages above it."""
    if "numba" in sys.modules:
        return importlib.import_module(name)
    spec = PathFinder.find_spec(name, [str(numba_folder().joinpath(*name.split(".")[1:-1]))])
    if spec is None:
        raise ModuleNotFoundError(name)
    module = importlib.util.module_from_spec(spec)
    sys.modules.pop(name, None)  # so that a later import of Numba binds it to its package
    return module


@cache
def _linker() -> llvm.ExecutionEngine:
    with suppress(ImportError, AttributeError):  # then `load` imports Numba
        for name, address in _c_library("numba._helperlib").c_helpers.items():
            llvm.add_symbol(f"numba_{name}", address)
        for name, address in _c_library("numba.core.runtime._nrt_python").c_helpers.items():
            llvm.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)
    machine = target_machine()
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)


def import_libraries() -> None:
    """Do now what the first kernel would wait for."""
    with _lock:
        _linker()


def _missing_symbols(code: MachineCode) -> list[str]:
    _known_symbols.update(name for name in code.imports if name not in _known_symbols and llvm.address_of_symbol(name))
    return [name for name in code.imports if name not in _known_symbols]


def _link(code: MachineCode) -> int:
    linker = _linker()
    if _missing_symbols(code):
        importlib.import_module("gasfm_cli.runtime.kernels.compiler").set_up_numba()
    if missing := _missing_symbols(code):  # LLVM would abort the process
        raise RuntimeError(f"The kernel {code.entry} needs the unknown symbols {missing}.")
    linker.add_object_file(llvm.ObjectFileRef.from_data(code.object_file))
    return linker.get_function_address(code.entry)  # this also relocates the code


def load(code: MachineCode) -> Loaded:
    with _lock:
        if code.entry not in _addresses:
            _addresses[code.entry] = _link(code)
        address = _addresses[code.entry]
    entry = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object, ctypes.py_object)(address)
    return partial(entry, code.constants)
