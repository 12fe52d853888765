"""Find the photos that are copies of others: the same bytes, or the same picture in another size or format."""

from __future__ import annotations

import hashlib
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path, PurePosixPath

import numpy as np
from PIL import Image

from gasfm_cli.frontend.images.files import MIN_SEQUENCE_FRAMES
from gasfm_cli.frontend.images.pixels import UnusablePhotoError, decode, opened

NUM_COMPARED = 3  # photos of a series, all of which must show the same picture as their partners
COMPARED_SIDE_PX = 256  # at most
MAX_SHIFT_PX = 0.3  # two pictures are the same if they differ less than by such a shift, at the compared size
SHAPE_TOLERANCE = 0.03  # of the aspect ratio, which rounding changes in a small copy
FIRST_BYTES = 2**16  # files of one length are read whole only if they agree in these


@dataclass
class _Series:
    """The photos of one format in one folder."""

    paths: dict[str, Path]  # by name, in order
    suffix: str
    _previews: dict[str, Image.Image] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.by_stem = {PurePosixPath(name).stem: name for name in self.paths}
        self.num_pixels = 0
        for path in self.paths.values():
            with suppress(UnusablePhotoError), opened(path) as image:
                self.num_pixels = image.width * image.height
                break

    def preview(self, name: str) -> Image.Image:
        """Grey and upright, with up to twice the compared size. Raises UnusablePhotoError."""
        if name not in self._previews:
            side_px = 2 * COMPARED_SIDE_PX
            pixels = decode(self.paths[name], color=False, reduction=max(self.num_pixels**0.5 / side_px, 1))
            image = Image.fromarray(np.ascontiguousarray(np.rot90(pixels.values, pixels.orientation.turns)))
            image.thumbnail((side_px, side_px))
            self._previews[name] = image
        return self._previews[name]


def _same_picture(first: Image.Image, second: Image.Image) -> bool:
    """The measure is the picture's own gradient, so the two views of a stereo rig differ however plain the scene."""
    if abs(first.width * second.height / (first.height * second.width) - 1) > SHAPE_TOLERANCE:
        return False
    size = (max(min(first.width, second.width) // 2, 2), max(min(first.height, second.height) // 2, 2))
    one, other = (np.asarray(image.convert("F").resize(size, Image.Resampling.BILINEAR)) for image in (first, second))
    gradient = (np.abs(np.diff(one, axis=0)).mean() + np.abs(np.diff(one, axis=1)).mean()) / 2
    difference = one - other
    return bool(np.abs(difference - difference.mean()).mean() < MAX_SHIFT_PX * gradient)


def _copies_in(series: _Series, originals: _Series) -> dict[str, str]:
    """Photos are partners if they have one stem or, since some tools rename their copies, one place in the order."""
    if (series.num_pixels, series.suffix) == (originals.num_pixels, originals.suffix):
        return {}  # as from the cameras of a rig
    partners = {name: originals.by_stem[stem] for stem, name in series.by_stem.items() if stem in originals.by_stem}
    if not partners and len(series.paths) == len(originals.paths):
        partners = dict(zip(series.paths, originals.paths, strict=True))
    names = list(partners)
    verdicts = []
    for name in names[:: len(names) // NUM_COMPARED + 1]:
        with suppress(UnusablePhotoError):
            verdicts.append(_same_picture(series.preview(name), originals.preview(partners[name])))
        if not all(verdicts):
            return {}
    return partners if verdicts else {}


def resized_copies(photos: Mapping[str, Path]) -> dict[str, str]:
    """For each photo that repeats a larger one, or one of its size in another format, the name of that one."""
    grouped: dict[tuple[PurePosixPath, str], dict[str, Path]] = defaultdict(dict)
    for name, path in photos.items():
        grouped[PurePosixPath(name).parent, path.suffix.lower()][name] = path
    if len(grouped) < 2:
        return {}
    all_series = [_Series(paths, suffix) for (_, suffix), paths in grouped.items()]
    all_series.sort(key=lambda series: (-series.num_pixels, -len(series.paths)))
    copies: dict[str, str] = {}
    kept: list[_Series] = []
    for series in all_series:
        for originals in kept:
            copies |= {name: copies.get(other, other) for name, other in _copies_in(series, originals).items()}
        if not series.paths.keys() <= copies.keys():
            kept.append(series)
    return copies


def _fingerprints(path: Path) -> Iterable[object]:
    """Ever more costly, so that few files are read. Raises OSError."""
    yield path.stat().st_size
    with path.open("rb") as file:
        start = hashlib.sha256(file.read(FIRST_BYTES)).digest()
    yield start
    with path.open("rb") as file:
        whole = hashlib.file_digest(file, "sha256").digest()
    yield whole


def _identical_groups(photos: Mapping[str, Path]) -> list[list[str]]:
    fingerprints = {name: iter(_fingerprints(path)) for name, path in photos.items()}
    groups = [list(photos)]
    for _ in ("length", "start", "whole"):
        split = defaultdict(list)
        for number, group in enumerate(groups):
            for name in group:
                with suppress(OSError):  # the catalog reports the file
                    split[number, next(fingerprints[name])].append(name)
        groups = [group for (_, fingerprint), group in split.items() if len(group) > 1 and fingerprint != 0]
    return groups


def identical_copies(photos: Mapping[str, Path], masked: Collection[str] = ()) -> dict[str, str]:
    """For each file that has the bytes of another, the name of the one to keep.

    That is one with a mask, and then the one that is named like most photos, which keeps the order of capture.
    If all the files are one picture, as from a covered lens, they stay, so that the run can name the fault.
    So do neighbours in a long numbered series: they are the frames of a camera at rest, and each needs a pose.
    """
    patterns = {name: re.sub(r"\d+", "0", name) for name in photos}
    counts = Counter(patterns.values())
    series = sorted(photos, key=patterns.__getitem__)
    previous = {name: before for before, name in pairwise(series) if patterns[name] == patterns[before]}
    copies: dict[str, str] = {}
    for group in _identical_groups(photos):
        if len(group) == len(photos):
            break
        original = max(group, key=lambda name: (name in masked, counts[patterns[name]], -len(name)))
        frames = {name for name in group if counts[patterns[name]] >= MIN_SEQUENCE_FRAMES}
        resting = {own for name in frames if previous.get(name) in frames for own in (name, previous[name])}
        copies |= {name: original for name in group if name != original and name not in resting}
    return copies
