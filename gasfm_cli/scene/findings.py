"""Findings: what a run noticed, as data, and the one place that turns them into text.

A folder declares the kinds of finding that it raises in its own `findings.py`. Logic reads a finding's kind, views and
figures, never its text. `docs/findings.md` is made from the kinds.
"""

from __future__ import annotations

import string
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np

from gasfm_cli.errors import ReconstructionError

NAMES_SHOWN = 3  # of a list in a message


class Severity(StrEnum):
    NOTE = "note"  # something was assumed, changed or passed over
    WARNING = "warning"  # the model may be less complete or less exact than it could be
    LEFT_OUT = "left-out"  # why some views have no pose
    DOUBT = "doubt"  # evidence that the model is wrong; the status becomes `doubtful`
    ERROR = "error"  # why there is no model


@dataclass(frozen=True)
class FindingKind:
    """`cause` and `remedy` are sentences, with the finding's figures in braces as for `str.format`.

    There are two more formats. `{count:view/views}` gives "1 view" or "1,200 views", and `{names:list}` gives
    "a, b, c and 4 more".
    """

    code: str  # stable: programs read it from report.json
    severity: Severity
    cause: str
    remedy: str
    topic: str = ""  # of a doubt: its `kind` among the report's `doubts`

    def __call__(self, views: Iterable[int] = (), **figures: object) -> Finding:
        """A finding of this kind, about the views with these image ids."""
        plain = {name: _plain(value) for name, value in figures.items()}
        return Finding(self, tuple(int(view) for view in views), plain)


@dataclass(frozen=True)
class Finding:
    kind: FindingKind
    views: tuple[int, ...] = ()  # image ids
    figures: Mapping[str, Any] = field(default_factory=dict)  # numbers, names, and lists of them
    component: int = 0  # 0 is the main model

    @property
    def code(self) -> str:
        return self.kind.code

    @property
    def severity(self) -> Severity:
        return self.kind.severity

    @property
    def cause(self) -> str:
        return _Formatter().format(self.kind.cause, **self.figures)

    @property
    def remedy(self) -> str:
        return _Formatter().format(self.kind.remedy, **self.figures)

    @property
    def message(self) -> str:
        """A note asks for no action, so it leaves its remedy to the docs."""
        text = self.cause if self.severity == Severity.NOTE else f"{self.cause} {self.remedy}"
        return f"In components/{self.component}: {text}" if self.component else text


class NoModelError(ReconstructionError):
    """A ReconstructionError whose cause is a finding."""

    def __init__(self, finding: Finding) -> None:
        super().__init__(finding)
        self.finding = finding

    def __str__(self) -> str:
        return self.finding.message


def _plain(value: object) -> object:
    """As JSON holds it."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if value is None or isinstance(value, int | float | str) else str(value)


class _Formatter(string.Formatter):
    def format_field(self, value: object, format_spec: str) -> str:
        if format_spec == "list" and isinstance(value, list):
            shown = ", ".join(str(item) for item in value[:NAMES_SHOWN])
            return f"{shown} and {len(value) - NAMES_SHOWN:,} more" if len(value) > NAMES_SHOWN else shown
        if "/" in format_spec:
            singular, plural = format_spec.split("/")
            return f"{value:,} {singular if value == 1 else plural}"
        return str(super().format_field(value, format_spec))
