"""Store a Model between two stages, so that a stage can be run and tested alone.

This is a tool for developers. A stored model follows the code's classes, so only the same version reads it.
"""

from __future__ import annotations

import json
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from typing import Any, get_args, get_type_hints

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.sfm.model import Model
from gasfm_cli.version import __version__

FORMAT = f"gasfm-stage-model {__version__}"


def _classes_in(hint: object, found: dict[str, type]) -> dict[str, type]:
    """The dataclasses that a type reaches, by name. Loading builds no other class."""
    if isinstance(hint, type) and is_dataclass(hint) and hint.__name__ not in found:
        found[hint.__name__] = hint
        for member in get_type_hints(hint).values():
            _classes_in(member, found)
    for argument in get_args(hint):
        _classes_in(argument, found)
    return found


def _encode(value: object, arrays: list[np.ndarray]) -> object:
    """As JSON, in which a numeric array is its index in `arrays`."""
    if is_dataclass(value):
        members = {field.name: _encode(getattr(value, field.name), arrays) for field in fields(value)}
        return {"class": type(value).__name__, "fields": members}
    if isinstance(value, np.ndarray) and value.dtype == object:
        return {"objects": _encode(value.tolist(), arrays)}
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, dict):
        return {"dict": _encode(list(value.items()), arrays)}
    if isinstance(value, tuple):
        return {"tuple": _encode(list(value), arrays)}
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: object, arrays: np.lib.npyio.NpzFile, classes: dict[str, type]) -> Any:  # noqa: ANN401
    match value:
        case {"class": name, "fields": members}:
            return classes[name](**{key: _decode(member, arrays, classes) for key, member in members.items()})
        case {"objects": items}:
            return np.array(_decode(items, arrays, classes), dtype=object)
        case {"array": index}:
            return arrays[f"arr_{index}"]
        case {"dict": items}:
            return dict(_decode(items, arrays, classes))
        case {"tuple": items}:
            return tuple(_decode(items, arrays, classes))
        case list():
            return [_decode(item, arrays, classes) for item in value]
    return value


def save_model(path: Path, model: Model) -> None:
    """All but the pycolmap reconstruction of the last stage, which has a format of its own."""
    arrays: list[np.ndarray] = []
    tree = json.dumps(_encode(replace(model, colmap=None), arrays))
    with path.open("wb") as file:
        np.savez(file, *arrays, format=FORMAT, model=np.frombuffer(tree.encode(), np.uint8))


def load_model(path: Path) -> Model:
    with np.load(path, allow_pickle=False) as arrays:
        if "format" not in arrays or arrays["format"] != FORMAT:
            raise InputError(f"{path}: is not a model that gasfm {__version__} stored between stages. Store it again.")
        return _decode(json.loads(arrays["model"].tobytes()), arrays, _classes_in(Model, {}))
