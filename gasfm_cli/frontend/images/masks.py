"""Find the mask of each photo or frame, and lay it on the photo."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from itertools import takewhile
from pathlib import Path, PurePosixPath

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.frontend.findings import MASK_UNUSABLE, MASK_WRONG_SHAPE
from gasfm_cli.frontend.images.files import photo_path
from gasfm_cli.frontend.images.pixels import Pixels, UnusablePhotoError, decode, same_shape
from gasfm_cli.frontend.images.project import MASK_FOLDERS, masks_next_to

_NUMBERED = re.compile(r"(?P<prefix>.*?)(?P<number>\d+)\D*")


def _spellings(parts: Iterable[str]) -> list[str]:
    """COLMAP's convention: the mask of a/b.jpg is a/b.jpg.png, or else a/b.png."""
    name = "/".join(parts)
    return [f"{name}.png", f"{os.path.splitext(name)[0]}.png"]


def _in_given_folder(name: str, num_shared: int) -> Iterator[str]:
    """It may lack a leading `images`, or the `num_shared` folders that all the names start with."""
    parts = PurePosixPath(name).parts
    for start in range(max(num_shared, name.startswith("images/")) + 1):
        yield from _spellings(parts[start:])


def _in_project(name: str) -> Iterator[str]:
    """Next to the photo, or in a folder of masks that lies in or beside any folder above the photo."""
    yield from masks_next_to(name)
    parts = PurePosixPath(name).parts
    for depth in reversed(range(len(parts))):
        for masks in MASK_FOLDERS:
            yield from _spellings((*parts[:depth], masks, *parts[depth:]))
            if depth + 1 < len(parts):
                yield from _spellings((*parts[:depth], masks, *parts[depth + 1 :]))


def _by_name(names: Collection[str], folder: Path, given: Path | None) -> dict[str, Path]:
    """A mask that fits the names of photos in several folders, as left/1.jpg and right/1.jpg, goes to the nearest."""
    photos = {os.path.normpath(folder / name) for name in names}
    levels = zip(*(PurePosixPath(name).parts[:-1] for name in names), strict=False)
    num_shared = len(list(takewhile(lambda folders: len(set(folders)) == 1, levels)))
    claims: dict[Path, list[str]] = defaultdict(list)
    for name in names:
        spellings = _in_given_folder(name, num_shared) if given else _in_project(name)
        paths = (photo_path(given or folder, spelling) for spelling in spellings)
        if mask := next((path for path in paths if path and os.path.normpath(path) not in photos), None):
            claims[mask].append(name)
    masks: dict[str, Path] = {}
    for mask, claimants in claims.items():
        depth = min(name.count("/") for name in claimants)
        nearest = [name for name in claimants if name.count("/") == depth]
        if len({PurePosixPath(name).parent for name in nearest}) == 1:
            masks |= dict.fromkeys(nearest, mask)
    return masks


def _numbered_masks(folder: Path) -> dict[int, Path]:
    """By the last number in their names. Empty unless that tells all of them apart."""
    paths = [path for path in folder.glob("[!.]*") if path.suffix.lower() == ".png"]
    numbers = [(int(found["number"]), path) for path in paths if (found := _NUMBERED.fullmatch(path.stem))]
    return dict(numbers) if len(dict(numbers)) == len(numbers) else {}


def _masks_of_clip(frames: dict[str, int], folder: Path) -> dict[str, Path]:
    """`frames` has each frame's index from 0. Segmenters number their masks from 0, and FFmpeg from 1.

    An unbroken series that ends early was made at another frame rate, or for another clip, so its numbers mean nothing.
    """
    masks = _numbered_masks(folder)
    if not masks:
        return {}
    first = min(masks)
    if first > 1 or len(masks) <= max(masks) - first:  # only some frames have one
        return {name: masks[index] for name, index in frames.items() if index in masks}
    if len(masks) <= max(frames.values()):
        return {}
    return {name: masks[index + first] for name, index in frames.items()}


def _by_frame(frames: Collection[str], given: Path) -> dict[str, Path]:
    """With several clips, each has a subfolder of its name."""
    clips: dict[str, dict[str, int]] = defaultdict(dict)
    for name in frames:
        if found := _NUMBERED.fullmatch(os.path.splitext(name)[0]):
            clips[found["prefix"].rstrip("/_-")][name] = int(found["number"])
    masks: dict[str, Path] = {}
    for clip, indices in clips.items():
        is_own_folder = ".." not in PurePosixPath(clip).parts and os.path.isdir(given / clip.lstrip("/"))
        if is_own_folder:
            masks |= _masks_of_clip(indices, given / clip.lstrip("/"))
        elif len(clips) == 1:
            masks |= _masks_of_clip(indices, given)
    return masks


def find_masks(
    folder: Path, names: Collection[str], given: Path | None, frames: Collection[str] = ()
) -> dict[str, Path]:
    """The masks of the photos `names` in `folder`: from the `given` folder, or else those that `folder` itself holds.

    `frames` are those of the names that gasfm gave to the frames of a video.
    """
    masks = _by_name(names, folder, given)
    if given is None:
        return masks
    masks |= _by_frame(frames, given)
    if names and not masks:
        first = next(iter(names))
        for_video = " For a video, give one numbered PNG for each of its frames, up to the last." if frames else ""
        raise InputError(f"{given}: holds no mask for these photos. That of {first} is named {first}.png.{for_video}")
    return {name: masks[name] for name in names if name in masks}


def mask_in_sensor_frame(mask: Path | bytes, photo: Pixels) -> np.ndarray:
    """A mask is drawn on the pixels as they are decoded or, if its shape says so, on the upright photo."""
    try:
        drawn = decode(mask, color=False).values
    except UnusablePhotoError as error:
        raise UnusablePhotoError(MASK_UNUSABLE(problem=str(error))) from error
    for candidate in (photo.orientation.to_sensor(drawn), np.rot90(drawn, -photo.orientation.turns), drawn):
        if same_shape((candidate.shape[1], candidate.shape[0]), photo.size):
            return candidate
    raise UnusablePhotoError(MASK_WRONG_SHAPE())
