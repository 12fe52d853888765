"""Fill a frozen dataclass of options from a TOML or JSON table, refusing what does not fit."""

from __future__ import annotations

import math
from dataclasses import is_dataclass, replace
from typing import Any, Literal, TypeVar, get_args, get_origin, get_type_hints

Options = TypeVar("Options")


def updated(options: Options, table: object, prefix: str = "") -> Options:
    """Raises ValueError for an unknown key or a value of the wrong type."""
    if not isinstance(table, dict):
        raise ValueError(f"'{prefix.rstrip('.')}' must be a table")
    hints = get_type_hints(type(options))
    changes: dict[str, Any] = {}
    for key, value in table.items():
        if key not in hints:
            raise ValueError(f"unknown key '{prefix}{key}'; the keys are {', '.join(hints)}")
        wanted = hints[key]
        if is_dataclass(wanted):
            value = updated(getattr(options, key), value, f"{prefix}{key}.")
        elif get_origin(wanted) is Literal:
            if value not in get_args(wanted):
                raise ValueError(f"'{prefix}{key}' must be one of {', '.join(get_args(wanted))}, not {value!r}")
        elif wanted is float and type(value) in (int, float) and not math.isnan(value):
            value = float(value)
        elif wanted is float or type(value) is not wanted:
            raise ValueError(f"'{prefix}{key}' must be of type {wanted.__name__}, not {value!r}")
        changes[key] = value
    return replace(options, **changes)  # type: ignore[type-var]
