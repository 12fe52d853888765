"""Measure the share of a run in which this process keeps all of its cores busy."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

INTERVAL_S = 0.1  # long against the ticks in which a system counts CPU time
BUSY_SHARE = 0.8  # of the CPU time that the cores could give in an interval


@dataclass(frozen=True)
class CoreUsage:
    count: int  # that the run may use
    mean_busy: float  # CPU time over wall time
    all_busy_share: float  # of the wall time


class CoreMeter:
    """Other processes do not count: neither a cluster's workers, nor the programs that take cores from this one."""

    def __init__(self, num_cores: int) -> None:
        self._num_cores = num_cores
        self._lock = threading.Lock()
        self._first_wall_s = self._last_wall_s = time.perf_counter()
        self._first_cpu_s = self._last_cpu_s = time.process_time()
        self._all_busy_s = 0.0

    def sample(self) -> CoreUsage:
        """End an interval, and return the usage so far."""
        with self._lock:
            wall_s = time.perf_counter()
            cpu_s = time.process_time()
            interval_s = wall_s - self._last_wall_s
            if cpu_s - self._last_cpu_s >= BUSY_SHARE * self._num_cores * interval_s:
                self._all_busy_s += interval_s
            self._last_wall_s = wall_s
            self._last_cpu_s = cpu_s
            total_s = max(wall_s - self._first_wall_s, 1e-9)
            return CoreUsage(
                count=self._num_cores,
                mean_busy=round((cpu_s - self._first_cpu_s) / total_s, 2),
                all_busy_share=round(self._all_busy_s / total_s, 3),
            )

    @contextmanager
    def sampling(self) -> Iterator[None]:
        has_ended = threading.Event()

        def sample_until_the_end() -> None:
            while not has_ended.wait(INTERVAL_S):
                self.sample()

        threading.Thread(target=sample_until_the_end, name="gasfm-core-meter", daemon=True).start()
        try:
            yield
        finally:
            has_ended.set()
