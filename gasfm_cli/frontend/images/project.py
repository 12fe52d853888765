"""Sort the files of a folder that other tools have worked in: photos, masks, derived maps and earlier outputs.

It decodes nothing, and needs no optional library. `copies.py` compares the photos that remain.
"""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from gasfm_cli.frontend.images.files import image_name, is_photo, is_video, natural_order, walk
from gasfm_cli.frontend.images.footage import companions

MASK_FOLDERS = ("masks", "mask", "Masks")  # the masks in these are used
MASK_ENDINGS = ("{name}.png", "{name}.mask.png", "{stem}_mask.png")  # of a mask in its photo's folder
_MASKS = re.compile(r"(.+[_-])?masks?([_-]\d+)?", re.IGNORECASE)
_MAPS = re.compile(
    r"(mono_?)?(depth|normal|disparity|confidence|segmentation|semantic)s?([_-]?(maps?|images))?([_-]\d+)?",
    re.IGNORECASE,
)
# What marks a folder as an output: of gasfm, of COLMAP's undistorter, of Gaussian splatting and of nerfstudio.
_OUTPUT_MARKS = ("gasfm.log", "gasfm-state.lock", "stereo/patch-match.cfg", "cfg_args", "nerfstudio_models")
_MODEL_MARKS = ("sparse", "transforms.json", "cameras.bin", "cameras.txt")  # these may also lie beside the originals


@dataclass(frozen=True)
class Project:
    """Files are keyed by their names within the folder."""

    photos: dict[str, Path]  # in the order of their names
    clips: dict[str, Path]  # likewise
    other_files: dict[str, Path]
    derived: list[str]  # the subfolders and clips that hold masks, or maps such as depth
    outputs: list[str]  # the subfolders that an earlier run, of any tool, has written
    companions: list[str]  # previews, proxies and copies of clips


def _stems(names: Iterable[str]) -> set[str]:
    """Without folders and without any suffix, so that a.jpg and masks/a.jpg.png agree."""
    return {PurePosixPath(name).name.partition(".")[0] for name in names}


def _by_subfolder(names: Iterable[str]) -> dict[PurePosixPath, set[str]]:
    """The names at any depth below each subfolder, the outermost subfolders first."""
    below = defaultdict(set)
    for name in names:
        for parent in PurePosixPath(name).parents[:-1]:
            below[parent].add(name)
    return dict(sorted(below.items(), key=lambda item: (len(item[0].parts), item[0])))


def _has_any(folder: Path, marks: Iterable[str]) -> bool:
    return any(os.path.exists(folder / mark) for mark in marks)


def _is_named_after(inside: Collection[str], outside: Collection[str]) -> bool:
    """Whether most files `inside` have the name of one `outside`. An export puts the folders in front of a name."""
    stems = _stems(inside)
    known = _stems(outside) | _stems(name.replace("/", "_") for name in outside)
    return 2 * len(stems & known) > len(stems)


def _names_derived(name: str) -> bool:
    return bool(_MASKS.fullmatch(name) or _MAPS.fullmatch(name))


def _is_derived(subfolder: PurePosixPath, inside: Collection[str], outside: Collection[str]) -> bool:
    """The name alone is no proof: a museum has photos of masks, and a bracket has a normal exposure."""
    if not _names_derived(subfolder.name):
        return False
    is_lossless = all(name.lower().endswith((".png", ".tif", ".tiff", ".pgm", ".bmp")) for name in inside)
    return is_lossless or _is_named_after(inside, outside)


def _is_output(place: Path, inside: Collection[str], outside: Collection[str]) -> bool:
    if _has_any(place, _OUTPUT_MARKS):
        return True
    if _has_any(place, _MODEL_MARKS):
        return _has_any(place, ["report.json"]) or _is_named_after(inside, outside)
    return False


def _derived_clips(clips: Collection[str]) -> set[str]:
    """Such as depth.mp4 beside rgb.mp4. But normal.mp4 may well be the one that was shot with the normal lens."""
    stems = {name: PurePosixPath(name).stem.lower() for name in clips}
    derived = {name for name, stem in stems.items() if stem != "normal" and _names_derived(stem)}
    return derived if len(derived) < len(clips) else set()


def masks_next_to(name: str) -> list[str]:
    """The names that a photo's mask may have in the photo's own folder."""
    return [ending.format(name=name, stem=os.path.splitext(name)[0]) for ending in MASK_ENDINGS]


def read_project(folder: Path, masks: Path | None = None) -> Project:
    """A subfolder is passed over only if there is a capture outside it. `masks` is the folder of --masks."""
    files = {image_name(path, folder): path for path in walk(folder, without=masks)}
    photos = {name for name, path in files.items() if is_photo(path)}
    clips = {name for name in files.keys() - photos if is_video(files[name])}
    own_masks = photos & {mask for name in photos for mask in masks_next_to(name)}
    remaining = (photos - own_masks) | clips
    derived = []
    outputs = []
    passed_over = set(own_masks)
    for subfolder, below in _by_subfolder(files).items():
        inside = below & remaining
        outside = remaining - inside
        if not inside or (len(outside) < 2 and not outside & clips):
            continue
        if _is_output(folder / subfolder, inside, outside):
            outputs.append(f"{subfolder}/")
        elif _is_derived(subfolder, inside, outside):
            derived.append(f"{subfolder}/")
        else:
            continue
        remaining = outside
        passed_over |= below
    repeats = companions(*({name: files[name] for name in own - passed_over} for own in (clips, photos)))
    derived_clips = _derived_clips(clips - passed_over - repeats)
    passed_over |= repeats | derived_clips
    others = files.keys() - photos - clips - passed_over
    return Project(
        photos={name: files[name] for name in sorted(photos - passed_over, key=natural_order)},
        clips={name: files[name] for name in sorted(clips - passed_over, key=natural_order)},
        other_files={name: files[name] for name in sorted(others, key=natural_order)},
        derived=derived + sorted(derived_clips),
        outputs=outputs,
        companions=sorted(repeats, key=natural_order),
    )


def read_frames(folder: Path) -> Project:
    """Of a folder that gasfm has filled. Its subfolders have the names of clips, which may look like any other."""
    files = {image_name(path, folder): path for path in walk(folder)}
    photos = {name: files[name] for name in sorted(files, key=natural_order) if is_photo(files[name])}
    return Project(photos, clips={}, other_files={}, derived=[], outputs=[], companions=[])


def mask_folders_of(folder: Path) -> list[Path]:
    """Those of MASK_FOLDERS that hold pictures, and not just a clip."""
    places = (folder / name for name in MASK_FOLDERS)
    return [place for place in places if os.path.isdir(place) and any(map(is_photo, walk(place)))]
