"""The names of a run's log in the output folder, and how gasfm knows its own logs from users' files."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

LOG = "gasfm.log"
SPARE_LOG = "gasfm-run.log"  # in place of LOG, where a user's file has that name
FAILED_LOG = "gasfm-failed.log"  # of a run that has not replaced the earlier result beside it
LOG_NAMES = (LOG, SPARE_LOG, FAILED_LOG)

FIRST_LINE = "# gasfm-log, version 1"
_FIRST_LINE_OF_ANY_VERSION = re.compile(rb"# gasfm-log, version \d+\r?\n")


def _is_own_log(path: Path) -> bool:
    with suppress(OSError):
        if path.is_file() and not path.is_symlink():
            with path.open("rb") as file:
                return bool(_FIRST_LINE_OF_ANY_VERSION.match(file.read(64)))
    return False


def own_logs(folder: Path) -> set[Path]:
    """The logs that gasfm wrote in `folder`, relative to it."""
    return {Path(name) for name in LOG_NAMES if _is_own_log(folder / name)}


def free_log_name(folder: Path, names: Iterable[str] = (LOG, SPARE_LOG)) -> str | None:
    """The first of `names` that no file of the user's has."""
    return next((name for name in names if not os.path.lexists(folder / name) or _is_own_log(folder / name)), None)
