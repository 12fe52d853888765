"""Hand a run the records that the package logs on its behalf, without disturbing the caller's own logging.

A run needs the package's logger at INFO. That alone would also send INFO records to the caller's handlers. So while
any run is active, one router stands in for the logger's handlers. It gives each record to the run that made it, and
passes on to the caller's handlers only what they would have got anyway.
"""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

PACKAGE_LOGGER = "gasfm_cli"

Receiver = Callable[[logging.LogRecord], None]

_receiver: ContextVar[Receiver | None] = ContextVar("receiver", default=None)  # `on_all_cores` hands it to its threads


class _Router(logging.Handler):
    def __init__(self, logger: logging.Logger) -> None:
        super().__init__()
        self.num_runs = 0
        self._logger = logger
        self._original = logging.Logger(logger.name, logger.level)  # the logger as the caller set it up
        self._original.parent = logger.parent
        self._original.propagate = logger.propagate
        self._original.handlers = list(logger.handlers)

    def install(self) -> None:
        self._logger.handlers = [self]
        self._logger.propagate = False
        self._logger.setLevel(min(self._logger.getEffectiveLevel(), logging.INFO))

    def uninstall(self) -> None:
        added_meanwhile = [handler for handler in self._logger.handlers if handler is not self]
        self._logger.setLevel(self._original.level)
        self._logger.propagate = self._original.propagate
        self._logger.handlers = self._original.handlers + added_meanwhile

    def _callers_level(self, name: str) -> int:
        """The effective level that the logger `name` has without the router."""
        logger = logging.getLogger(name)
        while logger is not self._logger and logger.parent is not None:
            if logger.level:
                return logger.level
            logger = logger.parent
        return self._original.getEffectiveLevel()

    def emit(self, record: logging.LogRecord) -> None:
        receiver = _receiver.get()
        if receiver is not None and record.levelno >= logging.INFO:
            receiver(record)
        # Where there is no handler at all, `logging` would print warnings on stderr.
        if self._original.hasHandlers() and record.levelno >= self._callers_level(record.name):
            self._original.callHandlers(record)


_lock = threading.Lock()


@contextmanager
def capturing(receiver: Receiver) -> Iterator[None]:
    """Call `receiver` with each record, from INFO up, that the block logs. Runs in other threads stay apart."""
    logger = logging.getLogger(PACKAGE_LOGGER)
    with _lock:
        router = next((handler for handler in logger.handlers if isinstance(handler, _Router)), None)
        if router is None:
            router = _Router(logger)
            router.install()
        router.num_runs += 1
    token = _receiver.set(receiver)
    try:
        yield
    finally:
        _receiver.reset(token)
        with _lock:
            router.num_runs -= 1
            if router.num_runs == 0:
                router.uninstall()
