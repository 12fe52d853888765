"""How `--help` shows options."""

from __future__ import annotations

from typing import Any

from typer.core import TyperCommand, TyperGroup


def choices(summary: str, when_to_use: dict[str, str]) -> str:
    """The help of an option with a fixed set of values: its summary, then a line for each value."""
    return "\n\n".join([summary, *(f"[bold]{value}[/bold]: {advice}" for value, advice in when_to_use.items())])


def _with_bare_flags(parameters: list[Any]) -> list[Any]:
    """Typer would show `<bool>` after a flag, as if it took a value."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


class Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:  # noqa: ANN401  The context's class is private to Typer.
        return _with_bare_flags(super().get_params(ctx))


class Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:  # noqa: ANN401
        return _with_bare_flags(super().get_params(ctx))
