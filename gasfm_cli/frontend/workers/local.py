"""Run pure tasks on this machine's cores, or on any other executor."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import islice
from typing import TypeVar

import cv2

from gasfm_cli.runtime.compiled import num_threads
from gasfm_cli.version import __version__

Task = TypeVar("Task")
Result = TypeVar("Result")

TASKS_PER_THREAD = 4  # in flight: enough to keep the threads busy, and few enough to bound the memory


def software_versions() -> str:
    """What a task's result depends on besides the task."""
    return f"gasfm {__version__} and OpenCV {cv2.__version__}"


class Workers:
    """Threads, since OpenCV and the kernels release the GIL."""

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(num_threads(), thread_name_prefix="gasfm-photos")

    def num_threads(self) -> int:
        return num_threads()

    def submit(self, function: Callable[[Task], Result], task: Task) -> Future[Result]:
        return self._pool.submit(function, task)

    def result(self, future: Future[Result]) -> Result:
        return future.result()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    def map(self, function: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        """The results in the order of the tasks, which are made only as they are needed."""
        waiting = iter(tasks)
        running: deque[Future[Result]] = deque()
        while True:
            room = max(TASKS_PER_THREAD * self.num_threads() - len(running), 0)
            running.extend(self.submit(function, task) for task in islice(waiting, room))
            if not running:
                return
            yield self.result(running.popleft())


@contextmanager
def open_workers(cluster: str | None) -> Iterator[Workers]:
    if cluster is None:
        workers = Workers()
    else:
        from gasfm_cli.frontend.workers.cluster import ClusterWorkers

        workers = ClusterWorkers(cluster)
    opencv_threads = cv2.getNumThreads()  # the tasks set it to 1
    try:
        yield workers
    finally:
        workers.close()
        cv2.setNumThreads(opencv_threads)
