"""How kernels are compiled, cached and spread over cores.

Kernels release the GIL and run on plain threads. Numba's own pool would compile several times
slower and compete with torch's and Ceres' pools.
"""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from functools import cache
from types import FunctionType
from typing import Any, TypeVar, cast

from gasfm_cli.runtime.kernels.compilable import Compilable, Intrinsic
from gasfm_cli.runtime.kernels.kernel import Kernel, miss_handlers

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")

# Everything but the assumptions that no value is NaN or infinite: NaN marks what is unknown.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "arcp", "nsz"}}
_is_on_pool = ContextVar("is_on_pool", default=False)


def _is_interpreted() -> bool:
    return os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0")


def kernel(function: Function) -> Function:
    """Compile on first use, and cache. It takes and returns arrays, numbers, None, and (named) tuples of them."""
    return function if _is_interpreted() else cast(Function, Kernel(cast(FunctionType, function), _OPTIONS))


def inlined(function: Function) -> Function:
    """A small helper that only kernels call."""
    options = _OPTIONS | {"forceinline": True}
    return function if _is_interpreted() else cast(Function, Compilable(cast(FunctionType, function), options))


def intrinsic(function: Callable[..., Any]) -> Any:  # noqa: ANN401  Kernels call it without its first argument.
    """As `numba.extending.intrinsic`, but without importing Numba before a kernel is compiled."""
    return Intrinsic(cast(FunctionType, function), {})


def on_first_compile(callback: Callable[[], None]) -> None:
    """Call `callback` once, if a kernel is not in the cache."""
    is_called = threading.Lock()

    def call_once(_task: str) -> None:
        if is_called.acquire(blocking=False):
            callback()

    miss_handlers.append(call_once)


def num_threads() -> int:
    """The cores that this process may use, or fewer if OMP_NUM_THREADS says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores, int(asked)) if asked.isdigit() and int(asked) > 0 else cores


@cache
def _pool(_process_id: int) -> ThreadPoolExecutor:  # one per process: threads do not survive a fork
    return ThreadPoolExecutor(num_threads(), thread_name_prefix="gasfm")


def on_all_cores(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`map` in this thread and on the shared pool. A call from within `function` stays in its thread.

    The caller works too, so it does not wait for a thread to wake, which takes as long as a small kernel runs.
    """
    items = list(items)
    num_helpers = min(len(items), num_threads()) - 1
    if num_helpers < 1 or _is_on_pool.get():
        return [function(item) for item in items]
    waiting = deque(enumerate(items))
    results: dict[int, Result] = {}
    errors: dict[int, BaseException] = {}

    def work() -> None:
        _is_on_pool.set(True)
        while True:
            try:
                index, item = waiting.popleft()
            except IndexError:
                return
            try:
                results[index] = function(item)
            except BaseException as error:
                errors[index] = error
                waiting.clear()

    # With the caller's context, so that what `function` logs reaches the caller's run.
    helpers = [_pool(os.getpid()).submit(copy_context().run, work) for _ in range(num_helpers)]
    copy_context().run(work)
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    if errors:
        raise errors[min(errors)]  # as one thread would
    return [results[index] for index in range(len(items))]
