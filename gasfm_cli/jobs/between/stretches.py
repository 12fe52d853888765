"""Split the clips into the stretches of frames that lie between two posed keyframes."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

from gasfm_cli.frontend.images.catalog import Photo, by_clip


@dataclass(frozen=True)
class Stretch:
    """At the ends of a clip, and next to a gap in it, it has a keyframe on one side only."""

    before: Photo | None
    frames: list[Photo]
    after: Photo | None


def find_stretches(photos: Iterable[Photo], posed: Collection[int], wanted: Collection[int]) -> Iterator[Stretch]:
    """The runs of `wanted` frames next to `posed` ones. Both are image ids; any other frame ends a run."""
    for frames in by_clip(photos).values():
        before = None
        run: list[Photo] = []
        for frame in frames:
            if frame.image_id in wanted:
                run.append(frame)
                continue
            after = frame if frame.image_id in posed else None
            if run and (before or after):
                yield Stretch(before, run, after)
            before = after
            run = []
        if run and before:
            yield Stretch(before, run, None)
