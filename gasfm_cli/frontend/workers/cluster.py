"""The same tasks on a Dask cluster. They carry their bytes and arrays, so the workers need no shared disk."""

from __future__ import annotations

import logging
import pickle
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, contextmanager, suppress
from typing import cast

import dask
from distributed import Client, KilledWorker

from gasfm_cli.errors import GasfmError, InputError
from gasfm_cli.frontend.workers.local import Result, Task, Workers, software_versions

CONNECT_SECONDS = 10
WAIT_FOR_WORKER_SECONDS = 60  # with a cluster that has no worker: a batch system or a nanny may be starting one
POLL_SECONDS = 2
INSTALL = "Install this version of gasfm[cluster] for the scheduler and every worker."
RESUME = "Run the same command again to go on from here."


def _run(packed: bytes) -> object:
    """A task travels as bytes, which Dask does not search for other tasks. They come from `submit`, not from a file."""
    versions, function, task = pickle.loads(packed)
    if versions != software_versions():
        raise InputError(f"a worker has {software_versions()}, but this machine {versions}")
    return function(task)


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """It logs tracebacks for what is reported here in a line, and warns of tasks as large as a photo."""
    logger = logging.getLogger("distributed")
    levels = {own: own.level for own in (logger, logger.getChild("client"))}
    for own in levels:
        own.setLevel(logging.CRITICAL)
    try:
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "10 GB"}):
            yield
    finally:
        for own, level in levels.items():
            own.setLevel(level)


class ClusterWorkers(Workers):
    """The scheduler keeps each task until its result is here, and gives those of a worker that dies to another."""

    def __init__(self, address: str) -> None:
        self._name = f"--cluster {address}"
        self._num_threads = 0
        self._counted_at = -float("inf")
        with ExitStack() as resources:
            resources.enter_context(_quiet_dask())
            try:
                self._client = Client(address or "?", timeout=CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError, RuntimeError) as error:
                raise InputError(
                    f"{self._name}: no Dask scheduler answers there. Start one with `dask scheduler`, "
                    "and give its address, as tcp://HOST:8786."
                ) from error
            resources.callback(self._client.close)
            self._resources = resources.pop_all()

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (ImportError, AttributeError, InputError) as error:
            raise InputError(f"{self._name}: {error}. {INSTALL}") from error
        except KilledWorker as error:
            raise GasfmError(f"{self._name}: a task killed several workers. Give them more memory. {RESUME}") from error
        except Exception as error:
            if "deserializ" in str(error):  # Dask has no class for it
                raise InputError(f"{self._name}: it cannot load gasfm's tasks. {INSTALL}") from error
            if self._client.status == "running" and not isinstance(error, OSError | CancelledError):
                raise
            raise GasfmError(f"{self._name}: the connection to the scheduler was lost. {RESUME}") from error

    def _count_threads(self) -> int:
        if time.monotonic() - self._counted_at > POLL_SECONDS:
            self._num_threads = sum(self._client.nthreads().values())
            self._counted_at = time.monotonic()
        return self._num_threads

    def num_threads(self) -> int:
        with self._errors():
            return max(self._count_threads(), 1)

    def submit(self, function: Callable[[Task], Result], task: Task) -> Future[Result]:
        packed = pickle.dumps((software_versions(), function, task), pickle.HIGHEST_PROTOCOL)
        with self._errors():
            return cast("Future[Result]", self._client.submit(_run, packed, pure=False))  # Dask's is alike

    def result(self, future: Future[Result]) -> Result:
        worker_seen_at = time.monotonic()
        with self._errors():
            while time.monotonic() - worker_seen_at < WAIT_FOR_WORKER_SECONDS:
                with suppress(TimeoutError):
                    return future.result(timeout=POLL_SECONDS)
                if self._count_threads():
                    worker_seen_at = time.monotonic()
        raise GasfmError(
            f"{self._name}: it has had no worker for {WAIT_FOR_WORKER_SECONDS} s. "
            f"Start some with `dask worker`, where gasfm[cluster] is installed. {RESUME}"
        )

    def close(self) -> None:
        with suppress(OSError):
            self._resources.close()
