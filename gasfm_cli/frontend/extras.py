"""Say what to install where an optional library is missing."""

from __future__ import annotations

from importlib.util import find_spec

from gasfm_cli.errors import InputError

MODULES = {"cluster": "distributed"}  # for each extra, a module that only it installs


def require_extra(extra: str, purpose: str) -> None:
    if find_spec(MODULES[extra]) is None:
        raise InputError(
            f"{purpose} needs the extra gasfm[{extra}]. "
            f"In gasfm's checkout, run: pip install -c constraints.txt '.[{extra}]'"
        )
