"""Time the stages of a run, and tell a progress display about them."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

OnProgress = Callable[[str, int, int], None]  # the stage, its finished steps, and their number (0 if unknown)


class Stages:
    def __init__(self, on_progress: OnProgress | None = None) -> None:
        self.seconds: dict[str, float] = {}
        self._on_progress, self._started = on_progress, time.perf_counter()
        self._name, self._done, self._total = "", 0, 0

    @contextmanager
    def __call__(self, name: str, total: int = 0) -> Iterator[None]:
        """A stage inside another counts as part of the outer one."""
        if self._name:
            yield
            return
        self._name, self._done, self._total, started = name, 0, total, time.perf_counter()
        self.advance(0)
        try:
            yield
        finally:
            self._name, self.seconds[name] = "", self.seconds.get(name, 0.0) + time.perf_counter() - started

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self._started += time.perf_counter() - started

    def advance(self, steps: int = 1) -> None:
        self._done += steps
        if self._on_progress:
            self._on_progress(self._name, self._done, self._total)

    def summary(self) -> dict[str, float]:
        return {
            name: round(value, 4)
            for name, value in {"total": time.perf_counter() - self._started, **self.seconds}.items()
        }
