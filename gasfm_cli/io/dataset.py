"""A folder of scenes: one per file or per subfolder."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.io.arrays.npz import read_npz_normalization
from gasfm_cli.io.base.text import read_text
from gasfm_cli.io.detect import (
    DATABASE,
    MODEL_FILES,
    NPZ,
    TRACK_FILES,
    TRACK_SUFFIXES,
    locate,
    read_reference,
    reading,
    text_format,
)
from gasfm_cli.scene import Reference, Tracks

SCENE_SUFFIXES = (*TRACK_SUFFIXES, ".gz", ".txt")  # BAL's problems are .txt, packed or not
SPLITS = {"train": False, "val": True, "valid": True, "validation": True}
_FILES_OF_A_SCENE = (*TRACK_FILES, "sparse", "database.db", *MODEL_FILES)


@dataclass(frozen=True)
class SceneEntry:
    name: str
    path: Path
    held_out: bool = False  # it lies in the folder's own validation split

    def reference(self) -> Reference | None:
        """The poses in `reference/`, else those that the input carries, else None."""
        if (self.path / "reference").is_dir():
            return read_reference(self.path / "reference")
        try:
            reference = read_reference(self.path)
        except InputError:
            return None
        return reference if np.nanstd(reference.poses.centres, axis=0).any() else None  # all equal: placeholders

    def normalization(self, tracks: Tracks) -> np.ndarray | None:
        """The `Ns` (num_views, 3, 3) of one of the paper's projective files."""
        source = locate(self.path)
        with reading(source.path, source.kind):
            return read_npz_normalization(source.path, tracks.num_views) if source.format is NPZ else None

    def is_uncalibrated(self, tracks: Tracks) -> bool:
        """It has no intrinsics at all, not even a database's guess."""
        return not any(camera.known for camera in tracks.cameras) and locate(self.path).format is not DATABASE


def _is_scene(path: Path) -> bool:
    if path.name.startswith((".", "__")):
        return False
    if path.is_dir():
        return True
    if path.suffix.lower() == ".txt":
        return path.name.startswith("problem-")
    return path.suffix.lower() in SCENE_SUFFIXES and not _is_other_table(path)


def _is_other_table(path: Path) -> bool:
    """A table that is not one of tracks, such as a list of results beside the scenes."""
    if path.suffix.lower() not in (".csv", ".tsv") or not 0 < path.stat().st_size < 2**20:
        return False
    file_format = text_format(read_text(path))
    return file_format is None or file_format.read_tracks is None


def list_scenes(folder: Path) -> list[SceneEntry]:
    """Subfolders named `train` and `val` give a split. A folder that is itself a scene counts as one."""
    try:
        if folder.is_file() or any((folder / name).exists() for name in _FILES_OF_A_SCENE):
            return [SceneEntry(folder.resolve().name, folder)]
        entries: list[SceneEntry] = []
        for path in filter(_is_scene, sorted(folder.iterdir())):
            if path.is_dir() and path.name in SPLITS:
                entries += [
                    SceneEntry(f"{path.name}/{inner.name}", inner.path, SPLITS[path.name])
                    for inner in list_scenes(path)
                ]
            else:
                entries.append(SceneEntry(path.name, path))
    except OSError as error:
        raise InputError(f"{folder}: cannot be read ({error.strerror}). Give a folder of scenes.") from error
    if not entries:
        raise InputError(
            f"{folder}: holds no scenes. Put one in each file or subfolder, or make some with `gasfm generate`."
        )
    return entries
