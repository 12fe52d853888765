"""Find the images that a survey file names."""

from __future__ import annotations

import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from pathlib import PurePosixPath

from gasfm_cli.io.survey.findings import SURVEY_IMAGES_UNKNOWN
from gasfm_cli.io.survey.rows import Row
from gasfm_cli.scene import Finding


def _spellings(name: str) -> list[str]:
    """From the strictest: as it is, in any letter case, with one folder at most, with none, and without a suffix."""
    path = PurePosixPath(unicodedata.normalize("NFC", name).casefold().replace("\\", "/"))
    return [name, str(path), "/".join(path.parts[-2:]), path.name, path.stem]


def _in_other_folder(first: str, second: str) -> bool:
    """The cameras of a rig, and the flights of a day, use the same names in different folders."""
    folders = [PurePosixPath(_spellings(name)[1]).parent.name for name in (first, second)]
    return all(folders) and folders[0] != folders[1]


def find_images(rows: Sequence[Row], column: int, names: Sequence[str]) -> tuple[list[tuple[Row, int]], list[Finding]]:
    """The rows whose image is among `names`, each with that image's index."""
    images: dict[tuple[int, str], list[int]] = defaultdict(list)
    for view_idx, name in enumerate(names):
        for key in enumerate(_spellings(name)):
            images[key].append(view_idx)
    found, unknown = [], []
    for row in rows:
        name = row.text(column)
        views = next((images[key] for key in enumerate(_spellings(name)) if key in images), [])
        views = [idx for idx in views if not _in_other_folder(name, names[idx])]
        if len(views) > 1:
            raise row.error(f"{name!r} could be {names[views[0]]} or {names[views[1]]}. Give the name in full.")
        if views:
            found.append((row, views[0]))
        else:
            unknown.append(row)
    if not found:
        raise rows[0].error(
            f"{rows[0].text(column)[:80]!r} is not an image of the input, nor is any other in this file. "
            f"Name them as the input does, such as {names[0]}."
        )
    if not unknown:
        return found, []
    missing = list(dict.fromkeys(ascii(row.text(column)[:80])[1:-1] for row in unknown))
    first = unknown[0]
    return found, [SURVEY_IMAGES_UNKNOWN(file=first.path.name, count=len(missing), names=missing, line=first.line)]
