"""How the front end tells its caller what it is doing."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Protocol


class Progress(Protocol):
    def __call__(self, name: str, total: int = 0) -> AbstractContextManager[None]:
        """A stage of `total` steps, or of an unknown number."""

    def advance(self, steps: int = 1) -> None: ...
