"""The same tasks on a Dask cluster. They carry their bytes and arrays, so the workers need no shared disk."""

from __future__ import annotations

import logging
import time
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress

from distributed import Client, Future, KilledWorker

from gasfm_cli import __version__
from gasfm_cli.errors import GasfmError, InputError
from gasfm_cli.photos.workers import Result, Task, Workers
from gasfm_cli.photos.workspace import STATE_VERSION

CONNECT_SECONDS = 10
PATIENCE_SECONDS = 60  # for a cluster with no worker: a batch system or a nanny may be starting one
POLL_SECONDS = 2
# Plain text that any Python can evaluate, since a worker without gasfm could not even load a function of ours.
_PROBE = (
    "__import__('gasfm_cli').__version__, "
    "__import__('importlib').import_module('gasfm_cli.photos.workspace').STATE_VERSION, "
    "__import__('importlib').import_module('gasfm_cli.photos.matching').cv2.__version__"
)


class ClusterWorkers(Workers):
    """Dask runs the tasks of a worker that dies again elsewhere."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._threads = 0
        self._counted_at = 0.0
        try:
            self._client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(
                f"--cluster {address}: no Dask scheduler answers there. Start one with `dask scheduler`, "
                "and give its address, as tcp://HOST:8786."
            ) from error
