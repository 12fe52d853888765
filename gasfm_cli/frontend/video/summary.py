"""What choosing keyframes came to. It is apart from `keyframes.py` so that reading it does not load FFmpeg."""

from __future__ import annotations

from dataclasses import dataclass, field

ONLY_CLIP = ""  # the name of a clip whose frames need no folder of their own


@dataclass(frozen=True)
class KeyframeSummary:
    """Of one clip. Its fields are the keys of `frames.json`."""

    keyframes: int
    frames: int  # that could be decoded
    is_damaged: bool
    spoilt: int = 0  # title cards, and blank and faded frames
    between: list[int] = field(default_factory=list)  # the indices of the frames that were written and are no keyframes
    times_s: list[float] = field(default_factory=list)  # of each frame, from the first; empty if unknown
    lens: str = ""  # the device, lens and zoom, if the clip's tags name them

    def time_of(self, index: int) -> float | None:
        return self.times_s[index] if self.times_s else None


def frame_name(index: int) -> str:
    return f"{index:06d}.jpg"
