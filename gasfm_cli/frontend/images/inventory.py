"""What a run takes from a folder: each photo once, with its mask, and findings about all that it passes over."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from gasfm_cli.frontend.findings import (
    COMPANION_FILES,
    FILES_NOT_PHOTOS,
    FOLDERS_PASSED_OVER,
    MASKS_FOUND,
    PHOTOS_COPIED,
    PHOTOS_WITHOUT_MASK,
    RAW_FILES,
)
from gasfm_cli.frontend.images.copies import identical_copies, resized_copies
from gasfm_cli.frontend.images.files import RAW_SUFFIXES, image_name
from gasfm_cli.frontend.images.masks import find_masks
from gasfm_cli.frontend.images.project import Project, mask_folders_of, read_frames, read_project
from gasfm_cli.io.base.limits import check_size
from gasfm_cli.scene.findings import Finding


@dataclass(frozen=True)
class Inventory:
    """Files are keyed by the names of the photos."""

    photos: dict[str, Path]  # in the order of their names; their image ids count from 1
    masks: dict[str, Path]
    findings: list[Finding]


def _folder_of(name: str) -> str:
    return f"{PurePosixPath(name).parent}/"


def _file_findings(project: Project) -> Iterator[Finding]:
    raw = [name for name in project.other_files if Path(name).suffix.lower() in RAW_SUFFIXES]
    if unknown := sorted(project.other_files.keys() - set(raw)):
        yield FILES_NOT_PHOTOS(names=unknown)
    if raw:
        yield RAW_FILES(names=raw)
    if project.companions:
        yield COMPANION_FILES(names=project.companions)


def _passed_over(
    project: Project, photos: dict[str, Path], copies: dict[str, str], mask_folders: list[str]
) -> Iterator[Finding]:
    counts = Counter(map(_folder_of, photos))
    taken = [*(f"{folder} ({count:,})" for folder, count in counts.items()), *project.clips]
    only_copies = {_folder_of(name) for name in copies} - counts.keys()
    unused = [folder for folder in project.derived if not any(other.startswith(folder) for other in mask_folders)]
    for content, folders in (
        ("copies of the photos", sorted(only_copies)),
        ("maps or masks, and no photos", unused),
        ("the output of an earlier run", project.outputs),
    ):
        if folders:
            yield FOLDERS_PASSED_OVER(taken=taken, folders=folders, content=content)
    if single := sorted(name for name in copies if _folder_of(name) not in only_copies):
        yield PHOTOS_COPIED(names=single, originals=[copies[name] for name in single])


def take_inventory(folder: Path, given_masks: Path | None, are_frames: bool = False) -> Inventory:
    """Decodes only the few photos that it compares. `are_frames` says that gasfm wrote them, from a video."""
    project = read_frames(folder) if are_frames else read_project(folder, given_masks)
    check_size(folder, views=len(project.photos))
    copies = {} if are_frames else resized_copies(project.photos)
    photos = {name: path for name, path in project.photos.items() if name not in copies}
    masks = find_masks(folder, photos, given_masks, frames=photos if are_frames else ())
    copies |= {} if are_frames else identical_copies(photos, masked=masks)
    photos = {name: path for name, path in photos.items() if name not in copies}
    masks = {name: path for name, path in masks.items() if name in photos}

    mask_folders = [] if given_masks else sorted({_folder_of(image_name(path, folder)) for path in masks.values()})
    for_clips = [f"{place.name}/" for place in mask_folders_of(folder)] if project.clips else []  # they are read later
    findings = [*_passed_over(project, photos, copies, mask_folders + for_clips), *_file_findings(project)]
    if mask_folders:
        findings.append(MASKS_FOUND(count=len(masks), folders=mask_folders))
    if masks and (unmasked := {image_id: name for image_id, name in enumerate(photos, 1) if name not in masks}):
        place = given_masks or folder / mask_folders[0]
        findings.append(PHOTOS_WITHOUT_MASK(views=unmasked, names=list(unmasked.values()), folder=place))
    return Inventory(photos, masks, findings)
