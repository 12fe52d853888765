"""Tell whoever catches an error where its log is. Free of heavy imports."""

from __future__ import annotations

import tempfile
from pathlib import Path

_ATTRIBUTE = "gasfm_log"


def attach_log(error: BaseException, path: Path) -> None:
    """The error keeps its type and message. Python shows the note under its traceback."""
    setattr(error, _ATTRIBUTE, path)
    error.add_note(f"The log of this run is {path}")


def attached_log(error: BaseException) -> Path | None:
    return getattr(error, _ATTRIBUTE, None)


def write_temporary_log(content: bytes) -> Path | None:
    """For a traceback that no output folder can take. None if the temporary folder cannot take it either."""
    try:
        with tempfile.NamedTemporaryFile(prefix="gasfm-", suffix=".log", delete=False) as file:
            file.write(content)
    except OSError:
        return None
    return Path(file.name)
