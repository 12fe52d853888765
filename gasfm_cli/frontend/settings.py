"""What a user can ask of features and matching. It imports nothing heavy, so that `--help` stays quick."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from gasfm_cli.errors import InputError

Quality = Literal["low", "medium", "high"]


@dataclass(frozen=True)
class Effort:
    """The settings of one --quality. A new field must also go into `resume.database_source`."""

    detail: float  # the share of a photo's resolution at which features are sought
    min_side_px: int  # no photo is reduced below this longer side
    max_side_px: int  # and every photo is reduced to this one
    max_features: int  # per photo
    num_similar: int  # the most similar photos that each is matched with
    frame_step: float  # the motion between a video's frames, as a share of their longer side

    def reduction(self, size: tuple[int, int]) -> float:
        """How many of a photo's pixels span one pixel of the image in which features are sought."""
        side = max(size)
        wanted = min(max(self.detail * side, self.min_side_px), self.max_side_px)
        return max(side / wanted, 1.0)


EFFORTS: dict[str, Effort] = {
    "low": Effort(detail=0.5, min_side_px=640, max_side_px=1000, max_features=2500, num_similar=6, frame_step=0.12),
    "medium": Effort(detail=0.6, min_side_px=720, max_side_px=1600, max_features=4500, num_similar=8, frame_step=0.08),
    "high": Effort(detail=1.0, min_side_px=1000, max_side_px=2400, max_features=10000, num_similar=20, frame_step=0.04),
}


@dataclass(frozen=True)
class PhotoOptions:
    quality: Quality | None = None  # a limit if it is given; else medium, and more for the photos that need it
    masks: Path | None = None  # the folder of the masks, named as COLMAP names them
    cluster: str | None = None  # the address of a Dask scheduler
    all_frames: bool = False  # also pose the frames between the keyframes of a clip
    markers: str | None = None  # DICT:SIDE of printed markers

    def __post_init__(self) -> None:
        if self.quality is not None and self.quality not in EFFORTS:
            raise InputError(f"Unknown quality '{self.quality}'. Use one of {', '.join(EFFORTS)}.")

    @property
    def effort(self) -> Effort:
        return EFFORTS[self.quality or "medium"]
