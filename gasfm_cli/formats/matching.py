"""Which image of one input is which image of another."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import PurePosixPath

import numpy as np

from gasfm_cli.scene import Reference, Tracks, placeholder_name


def _made_up(side: Reference | Tracks) -> bool:
    """Whether the names only count the images: ours for inputs with none, or bare numbers that follow the ids."""
    pairs = list(zip(side.names, side.image_ids.tolist(), strict=True))
    stems = [(PurePosixPath(name).stem, image_id) for name, image_id in pairs]
    counts = all(stem.isascii() and stem.isdigit() and image_id - int(stem) in (0, 1) for stem, image_id in stems)
    return counts or all(name in ("", placeholder_name(image_id - 1)) for name, image_id in pairs)


def _lookup(keys: Sequence[object], among: Sequence[object]) -> np.ndarray:
    index = {key: i for i, key in enumerate(among)}
    unique = len(index) == len(among) and len(set(keys)) == len(keys)
    return np.array([index.get(key, -1) if unique else -1 for key in keys], np.int64)


def match_images(wanted: Reference | Tracks, among: Reference | Tracks) -> tuple[np.ndarray, str]:
    """For each image of `wanted` its index in `among`, or -1; and what they were matched by."""
    found = _lookup(wanted.names, among.names)
    if (found < 0).all():
        found = _lookup(
            *([PurePosixPath(name.replace("\\", "/")).name for name in side.names] for side in (wanted, among))
        )
    if (found < 0).all() and (_made_up(wanted) or _made_up(among)):
        return _lookup(wanted.image_ids.tolist(), among.image_ids.tolist()), "id"
    return found, "name"
