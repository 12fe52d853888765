"""Say what to install where an optional library is missing."""

from __future__ import annotations

from importlib.util import find_spec

from gasfm_cli.errors import InputError

MODULES = {"photos": ("cv2", "PIL", "pillow_heif", "av"), "cluster": ("distributed",)}


def has_extra(extra: str) -> bool:
    return all(find_spec(module) is not None for module in MODULES[extra])


def require_extra(extra: str, purpose: str) -> None:
    if not has_extra(extra):
        raise InputError(
            f"{purpose} needs the extra gasfm[{extra}]. "
            f"In gasfm's checkout, run: pip install -c constraints.txt '.[{extra}]'"
        )
