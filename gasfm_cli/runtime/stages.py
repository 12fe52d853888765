"""Time the stages of a run, log them, and tell a progress display about them."""

from __future__ import annotations

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger(__name__)

OnProgress = Callable[[str, int, int], None]  # the stage, its finished steps, and their number (0 if unknown)

MIN_LOGGED_REPEAT_S = 1.0  # a stage that is entered again gets another line in the log only if it takes this long


class Stages:
    def __init__(self, on_progress: OnProgress | None = None) -> None:
        self.seconds: dict[str, float] = {}
        self.cpu_seconds: dict[str, float] = {}  # of all threads
        self.times_entered: Counter[str] = Counter()
        self.current = ""  # empty between stages
        self._on_progress = on_progress
        self._started = time.perf_counter()
        self._steps_done = 0
        self._num_steps = 0

    @contextmanager
    def __call__(self, name: str, total: int = 0) -> Iterator[None]:
        """Time a stage of `total` steps. A stage inside another counts as part of the outer one."""
        if self.current:
            yield
            return
        self.current = name
        self.times_entered[name] += 1
        self._steps_done = 0
        self._num_steps = total
        is_first = self.times_entered[name] == 1
        started = time.perf_counter()
        started_cpu = time.process_time()
        try:
            if is_first and total:
                log.info("Started, with %d to do.", total)
            self.advance(0)
            yield
        except BaseException:
            log.info("Stopped after %.2f s.", time.perf_counter() - started)
            raise
        else:
            seconds = time.perf_counter() - started
            if is_first or seconds >= MIN_LOGGED_REPEAT_S:
                log.info("Took %.2f s.", seconds)
        finally:
            self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - started
            self.cpu_seconds[name] = self.cpu_seconds.get(name, 0.0) + time.process_time() - started_cpu
            self.current = ""

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        """Keep the block's time out of the total."""
        started = time.perf_counter()
        yield
        self._started += time.perf_counter() - started

    def advance(self, steps: int = 1) -> None:
        self._steps_done += steps
        if self._on_progress:
            self._on_progress(self.current, self._steps_done, self._num_steps)

    def summary(self) -> dict[str, float]:
        seconds = {"total": time.perf_counter() - self._started, **self.seconds}
        return {name: round(value, 4) for name, value in seconds.items()}

    def log_totals(self) -> None:
        seconds = self.summary()
        log.info("%-20s %9s %6s %11s", "Stage", "seconds", "times", "CPU seconds")
        for name, count in self.times_entered.items():
            log.info("%-20s %9.2f %6d %11.2f", name, seconds.get(name, 0.0), count, self.cpu_seconds.get(name, 0.0))
        log.info("%-20s %9.2f", "total", seconds["total"])
