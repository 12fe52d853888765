"""A kernel: it finds the machine code for its arguments in memory or in the cache, or else compiles it."""

from __future__ import annotations

import inspect
import json
import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Hashable
from functools import cached_property
from pathlib import Path
from types import FunctionType
from typing import Any

from gasfm_cli.runtime.kernels.cache import CacheEntry, cache_folders
from gasfm_cli.runtime.kernels.compilable import Compilable
from gasfm_cli.runtime.kernels.fingerprint import digest, fingerprint
from gasfm_cli.runtime.kernels.loader import Loaded, MachineCode, load
from gasfm_cli.runtime.kernels.processor import processor
from gasfm_cli.runtime.kernels.signatures import field_names, quick_key, signature_of

log = logging.getLogger(__name__)

# Each is called with the task of a kernel that is not in the cache, and may put it there.
miss_handlers: list[Callable[[str], None]] = []
loaded_tasks: list[str] = []  # of this process, in the order of their first use


class Kernel(Compilable):
    def __init__(self, function: FunctionType, options: dict[str, Any]) -> None:
        super().__init__(function, options)
        self.num_compiled = 0
        self._num_parameters = function.__code__.co_argcount
        self._by_key: dict[Hashable, Loaded] = {}
        self._by_task: dict[str, Loaded] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: object, **keywords: object) -> object:
        if keywords or len(arguments) != self._num_parameters:
            bound = self._parameters.bind(*arguments, **keywords)
            bound.apply_defaults()
            arguments = bound.args
        key = quick_key(arguments)
        loaded = self._by_key.get(key)
        if loaded is None:
            loaded = self._by_key[key] = self._load(arguments)
        return loaded(arguments)

    @cached_property
    def _parameters(self) -> inspect.Signature:
        return inspect.signature(self.function)

    @cached_property
    def _fingerprint(self) -> str:
        """Taken at the first call, when the helpers below the kernel in its file are defined too."""
        return fingerprint(self)

    def task(self, arguments: tuple[Any, ...]) -> str:
        """One line of JSON with the kernel's name and signature, from which another process can compile it."""
        return json.dumps([f"{self.function.__module__}:{self.function.__qualname__}", *map(signature_of, arguments)])

    def cache_entry(self, arguments: tuple[Any, ...]) -> CacheEntry:
        platform = (sys.implementation.cache_tag, processor(), os.environ.get("NUMBA_BOUNDSCHECK"))
        variant = digest(self.task(arguments), platform)
        return CacheEntry(
            folders=cache_folders(Path(self.function.__code__.co_filename).absolute()),
            file_name=f"{self.function.__name__.strip('<>')}-{variant[:16]}.nbc",
            fingerprint=digest(self._fingerprint, variant, field_names(arguments)),
        )

    def compile(self, arguments: tuple[Any, ...], entry: CacheEntry) -> MachineCode:
        from gasfm_cli.runtime.kernels.compiler import compile_kernel

        started = time.thread_time()
        code = compile_kernel(self, arguments, f"{self.function.__name__.strip('<>')}_{entry.fingerprint[:32]}")
        log.debug("Compiled in %.2f s: %s", time.thread_time() - started, self.task(arguments))
        self.num_compiled += 1
        return code

    def load_if_cached(self, arguments: tuple[Any, ...]) -> None:
        """Ahead of the first call with such arguments."""
        task = self.task(arguments)
        with self._lock:
            if task not in self._by_task and (code := self.cache_entry(arguments).read()):
                self._by_task[task] = load(code)

    def _load(self, arguments: tuple[Any, ...]) -> Loaded:
        task = self.task(arguments)
        with self._lock:
            if task not in self._by_task:
                self._by_task[task] = load(self._machine_code(arguments))
            if task not in loaded_tasks:
                loaded_tasks.append(task)
            return self._by_task[task]

    def _machine_code(self, arguments: tuple[Any, ...]) -> MachineCode:
        entry = self.cache_entry(arguments)
        if code := entry.read():
            return code
        for handler in list(miss_handlers):
            handler(self.task(arguments))
        if code := entry.read():
            return code
        code = self.compile(arguments, entry)
        entry.write(code)
        return code
