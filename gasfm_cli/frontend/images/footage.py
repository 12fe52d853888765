"""Tell a folder's footage from the files that cameras and editors put beside it. No clip is decoded."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

PREVIEW_SUFFIXES = (".lrv", ".lrf", ".thm", ".scr")  # small clips and thumbnails, of GoPro, Insta360, Canon and DJI
MAX_LIVE_RATIO = 20  # of the bytes of a Live Photo's clip to those of its photo; a clip's poster is far smaller
COMPARED_BYTES = 2**20
_PROXY = re.compile(r"(^|/)prox(y|ies)/|[_ -]proxy\.\w+$", re.IGNORECASE)
_GOPRO_CHAPTER = re.compile(r"(.*/)?(?:GOPR|G[HXPS]\d\d)(\d{4})")


def _num_bytes(path: Path) -> int:
    with suppress(OSError):  # reading it reports that
        return path.stat().st_size
    return 0


def _live_clips(clips: Mapping[str, Path], photos: Mapping[str, Path]) -> set[str]:
    """The few seconds of motion that a phone stores under a photo's name."""
    by_stem = {os.path.splitext(name)[0]: path for name, path in photos.items()}
    stills = {name: by_stem.get(os.path.splitext(name)[0]) for name in clips}
    return {
        name
        for name, still in stills.items()
        if still and _num_bytes(clips[name]) <= MAX_LIVE_RATIO * _num_bytes(still)
    }


def _copies(clips: Mapping[str, Path]) -> set[str]:
    """Those with the length and the start of a clip that has a shorter name."""
    originals: dict[tuple[int, bytes], str] = {}
    copies = set()
    for name in sorted(clips, key=lambda name: (len(name), name)):
        with suppress(OSError), clips[name].open("rb") as file:
            if originals.setdefault((_num_bytes(clips[name]), file.read(COMPARED_BYTES)), name) != name:
                copies.add(name)
    return copies


def companions(clips: Mapping[str, Path], photos: Mapping[str, Path]) -> set[str]:
    """The names of the clips and photos that only repeat another: previews, Live Photos' clips, proxies and copies."""
    found = {name for name in (*clips, *photos) if name.lower().endswith(PREVIEW_SUFFIXES)}
    found |= _live_clips(clips, {name: path for name, path in photos.items() if name not in found})
    proxies = set(filter(_PROXY.search, clips))
    if clips.keys() - found - proxies:
        found |= proxies
    return found | _copies({name: path for name, path in clips.items() if name not in found})


def recording_of(clip: str) -> str:
    """The same for the files into which a GoPro splits one recording, such as GX010231 and GX020231."""
    chapter = _GOPRO_CHAPTER.fullmatch(clip)
    return f"{chapter[1] or ''}GOPR{chapter[2]}" if chapter else clip
