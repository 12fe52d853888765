"""How kernels are compiled, cached and spread over cores.

Kernels release the GIL and run on plain threads. Numba's own pool would compile several times
slower and compete with torch's and Ceres' pools.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.dispatcher import Dispatcher
from numba.core.registry import cpu_target

from gasfm_cli.runtime.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")

# Everything but the assumptions that no value is NaN or infinite: NaN marks what is unknown.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "arcp", "nsz"}}
_is_on_pool = ContextVar("is_on_pool", default=False)


def kernel(function: Function) -> Function:
    """Compile on first use; cache beside the source, else in the user's cache folder, else not at all."""
    compiled = numba.njit(**_OPTIONS)(function)
    if isinstance(compiled, Dispatcher):  # with NUMBA_DISABLE_JIT it is still the Python function
        with suppress(RuntimeError):  # no writable cache folder
            compiled._cache = KernelCache(compiled)  # type: ignore[attr-defined]
    return cast(Function, compiled)


def inlined(function: Function) -> Function:
    """A small helper that only kernels call."""
    options: dict[str, Any] = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(**options)(function))


class _CompileListener(event.Listener):
    def __init__(self, callback: Callable[[], None]) -> None:
        self.callback: Callable[[], None] | None = callback

    def on_start(self, _: event.Event) -> None:
        callback, self.callback = self.callback, None
        if callback:
            callback()

    def on_end(self, _: event.Event) -> None:
        pass


def on_first_compile(callback: Callable[[], None]) -> None:
    """Call `callback` once, if a kernel is not in the cache."""
    event.register("numba:compile", _CompileListener(callback))


def import_numba() -> None:
    """Do now the imports that Numba puts off until the first call of a kernel."""
    cpu_target.target_context.refresh()


def num_threads() -> int:
    """The cores that this process may use, or fewer if OMP_NUM_THREADS says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores, int(asked)) if asked.isdigit() and int(asked) > 0 else cores


@cache
def _pool(_process_id: int) -> ThreadPoolExecutor:  # one per process: threads do not survive a fork
    return ThreadPoolExecutor(num_threads(), thread_name_prefix="gasfm")


def on_all_cores(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`map` on the shared pool. A call from the pool runs in its own thread, since waiting there would deadlock."""
    items = list(items)
    if len(items) <= 1 or num_threads() == 1 or _is_on_pool.get():
        return [function(item) for item in items]
    context = copy_context()  # so that what `function` logs reaches the caller's run
    context.run(_is_on_pool.set, True)
    return list(_pool(os.getpid()).map(lambda item: context.copy().run(function, item), items))
