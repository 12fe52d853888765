"""Get ready the kernels that a run is going to need: compile them on the other cores, or load them in a thread.

Numba compiles one function at a time in a process, so each core gets a worker process. The run compiles what it meets,
from the first kernel on. The workers take `usual_tasks.jsonl` from its end, and leave their code in the cache. The list
only saves time: a kernel that it lacks is compiled by the run, and a line that no longer fits is skipped.
"""

from __future__ import annotations

import gc
import json
import os
import pkgutil
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from gasfm_cli.runtime.kernels.kernel import Kernel, miss_handlers
from gasfm_cli.runtime.kernels.signatures import example_of

USUAL_TASKS = Path(__file__).with_name("usual_tasks.jsonl")  # in the order of use; benchmarks/start_up.py writes it
MAX_WORKERS = 5  # each holds its own Numba, and compiles again the helpers that kernels share

_WORKER = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


def _kernel_and_arguments(task: str) -> tuple[Kernel, tuple[Any, ...]]:
    name, *signatures = json.loads(task)
    return pkgutil.resolve_name(name), tuple(map(example_of, signatures))


def serve() -> None:
    """A worker: it reads a task from each line, and answers with a line. It ends if the cache takes nothing."""
    gc.set_threshold(200_000, 20, 20)  # compiling makes many objects and little garbage
    for task in sys.stdin:
        with suppress(Exception):  # if the run needs this kernel, it meets the error itself
            kernel, arguments = _kernel_and_arguments(task)
            entry = kernel.cache_entry(arguments)
            if not entry.read() and not entry.write(kernel.compile(arguments, entry)):
                return
        print(flush=True)


class _Workers:
    def __init__(self, count: int, task_file: Path) -> None:
        self._count = count
        self._task_file = task_file
        self._changed = threading.Condition()
        self._has_started = False
        self._waiting: list[str] = []
        self._running: set[str] = set()
        self._processes: list[subprocess.Popen[str]] = []
        self._threads: list[threading.Thread] = []

    def on_miss(self, task: str) -> None:
        """Wait if a worker is at this task. Otherwise it is the caller's."""
        with self._changed:
            if not self._has_started:
                self._has_started = True
                with suppress(OSError):  # the run then compiles alone
                    self._start()
            if task in self._waiting:
                self._waiting.remove(task)
            self._changed.wait_for(lambda: task not in self._running)

    def _start(self) -> None:
        self._waiting = self._task_file.read_text(encoding="utf-8").splitlines()
        for _ in range(self._count):
            process = subprocess.Popen(
                [sys.executable, "-c", _WORKER, *map(str, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                text=True,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            )
            self._processes.append(process)
            thread = threading.Thread(target=self._feed, args=(process,), daemon=True)
            thread.start()
            self._threads.append(thread)

    def _take(self) -> str | None:
        with self._changed:
            if not self._waiting:
                return None
            task = self._waiting.pop()
            self._running.add(task)
            return task

    def _feed(self, process: subprocess.Popen[str]) -> None:
        with suppress(OSError), process:  # a worker that has ended breaks its pipe
            while process.stdout and (task := self._take()):
                try:
                    print(task, file=process.stdin, flush=True)
                    if not process.stdout.readline():
                        return
                finally:
                    with self._changed:
                        self._running.discard(task)
                        self._changed.notify_all()

    def stop(self) -> None:
        with self._changed:
            self._has_started = True
            self._waiting.clear()
        for process in self._processes:
            process.kill()
        for thread in self._threads:
            thread.join()


@contextmanager
def compiling_ahead(num_cores: int, task_file: Path = USUAL_TASKS) -> Iterator[None]:
    """Start workers at the block's first kernel that is not in the cache, and end them with the block."""
    is_python = Path(sys.executable or "").name.lower().startswith("python")  # not a program that embeds it
    workers = _Workers(min(num_cores - 1, MAX_WORKERS) if is_python else 0, task_file)
    miss_handlers.append(workers.on_miss)
    try:
        yield
    finally:
        miss_handlers.remove(workers.on_miss)
        workers.stop()


@contextmanager
def loading_ahead(task_file: Path = USUAL_TASKS) -> Iterator[None]:
    """Load the cached kernels in a thread, during a block that mostly waits for other threads. It compiles none."""
    has_ended = threading.Event()

    def load_all() -> None:
        with suppress(OSError):
            for task in task_file.read_text(encoding="utf-8").splitlines():
                if has_ended.is_set():
                    return
                with suppress(Exception):  # if the run needs this kernel, it meets the error itself
                    kernel, arguments = _kernel_and_arguments(task)
                    kernel.load_if_cached(arguments)

    thread = threading.Thread(target=load_all, name="gasfm-kernels", daemon=True)
    thread.start()
    try:
        yield
    finally:
        has_ended.set()
        thread.join()
