"""Match the images of two inputs, by name or by id."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import PurePosixPath

import numpy as np

from gasfm_cli.io.trajectories.pose_files import NERFSTUDIO_NAME
from gasfm_cli.scene import Reference, Tracks, placeholder_name


def without_suffix(name: str) -> str:
    """The decimals of a time are no suffix."""
    return re.sub(r"\.[A-Za-z][A-Za-z0-9]{0,4}$", "", name)


def _has_placeholder_names(side: Reference | Tracks) -> bool:
    """Whether the names only count the images: ours, nerfstudio's, or bare numbers that follow the ids."""
    pairs = list(zip(side.names, side.image_ids.tolist(), strict=True))
    stems = [(PurePosixPath(name).stem, image_id) for name, image_id in pairs]
    counts = all(stem.isascii() and stem.isdigit() and image_id - int(stem) in (0, 1) for stem, image_id in stems)
    are_ours = all(name in ("", placeholder_name(image_id - 1)) for name, image_id in pairs)
    return counts or are_ours or all(NERFSTUDIO_NAME.fullmatch(name) for name in side.names)


def _lookup(keys: Sequence[object], among: Sequence[object]) -> np.ndarray:
    index = {key: i for i, key in enumerate(among)}
    unique = len(index) == len(among) and len(set(keys)) == len(keys)
    return np.array([index.get(key, -1) if unique else -1 for key in keys], np.int64)


def _shortened(names: Sequence[str]) -> list[list[str]]:
    """With one folder at most, which tells the cameras of a rig apart; with none; and without suffixes too."""
    parts = [name.replace("\\", "/").split("/") for name in names]
    bare = [own[-1] for own in parts]
    return [["/".join(own[-2:]) for own in parts], bare, list(map(without_suffix, bare))]


def match_images(wanted: Reference | Tracks, among: Reference | Tracks) -> tuple[np.ndarray, str]:
    """For each image of `wanted` its index in `among`, or -1; and what they were matched by."""
    found = _lookup(wanted.names, among.names)
    if (found >= 0).any():
        return found, "name"
    for keys, other_keys in zip(_shortened(wanted.names), _shortened(among.names), strict=True):
        found = _lookup(keys, other_keys)
        if (found >= 0).any():
            return found, "name"
    if _has_placeholder_names(wanted) or _has_placeholder_names(among):
        return _lookup(wanted.image_ids.tolist(), among.image_ids.tolist()), "id"
    return found, "name"
