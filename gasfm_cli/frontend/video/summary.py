"""What choosing keyframes came to. It is apart from `keyframes.py` so that reading it does not load FFmpeg."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class KeyframeSummary:
    keyframes: int
    frames: int  # that could be decoded
    is_damaged: bool
